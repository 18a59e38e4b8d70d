"""Each track's memory of its embeddings, and the distance from it to a detection's."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Gallery, Memory


def empty_memory(settings: Settings, like: Tensor, embedding_dim: int) -> Memory:
    """Memory for the slots of `like` `[B, N]`, in its precision and on its device."""
    total, count = like.new_zeros(*like.shape, embedding_dim), torch.zeros_like(like)
    gallery = portrait = None
    if settings.return_slots:
        age = like.new_zeros(like.shape[0], settings.return_slots)
        gallery = Gallery(age.long(), age.long(), age, age.new_zeros(*age.shape, embedding_dim), age[:, 0].long())
        portrait = total.clone()
    if settings.appearance_memory == "ema":
        return Memory(total, count, gallery=gallery, portrait=portrait)
    bank = like.new_zeros(*like.shape, settings.bank_size + 1, embedding_dim)
    return Memory(total, count, bank, torch.zeros_like(like, dtype=torch.int64), gallery, portrait)


def inverse_length(vectors: Tensor) -> Tensor:
    """`[B, N, 1]` for `vectors` `[B, N, D]`; finite for a vector of zeros."""
    return (vectors * vectors).sum(2, keepdim=True).clamp(min=1e-12).rsqrt()


def from_similarity(settings: Settings, cosine: Tensor) -> Tensor:
    """The distance between unit vectors with this `cosine`, of any shape."""
    return 1 - cosine if settings.appearance_distance == "cosine" else (2 - 2 * cosine).clamp(min=1e-12).sqrt()


def appearance_distance(settings: Settings, memory: Memory, features: Tensor) -> Tensor:
    """`[B, N, M]` between the tracks and unit `features` `[B, M, D]`; finite but meaningless where either has none."""
    strategy, columns = settings.appearance_memory, features.transpose(1, 2)
    count = memory.count.clamp(min=1)[:, :, None]
    if strategy in ("mean_feature", "ema"):
        return from_similarity(settings, memory.total @ columns * inverse_length(memory.total))
    if strategy == "mean" and settings.appearance_distance == "cosine":  # linear, so the sum is enough
        return 1 - memory.total @ columns / count

    assert memory.bank is not None and memory.cursor is not None
    ring = memory.bank.shape[2]
    each = from_similarity(settings, memory.bank.flatten(1, 2) @ columns).unflatten(1, (-1, ring))
    recency = (memory.cursor[:, :, None] + ring - 1 - torch.arange(ring, device=features.device)) % ring
    kept = (recency < count)[:, :, :, None]
    least, mean = torch.where(kept, each, 2).amin(2), torch.where(kept, each, 0).sum(2) / count
    return least if strategy == "min" else mean if strategy == "mean" else (least + mean) * 0.5


def remember(
    settings: Settings, values: Values, memory: Memory, features: Tensor, fresh: Tensor, born: Tensor
) -> Memory:
    """Add `features` `[B, N, D]` in the `fresh` `[B, N]` slots, after emptying the `born` `[B, N]` ones.

    Without gradients the bank is written in place, but only at its spare entry. So the memory passed in stays good
    until the step after this one, and a runner can repeat a step that overflowed.
    """
    count = torch.where(born, 0, memory.count)
    total = torch.where(born[:, :, None], 0, memory.total)
    if memory.portrait is not None:
        portrait = torch.where(born[:, :, None], 0, memory.portrait) + fresh[:, :, None] * features.detach()
        memory = replace(memory, portrait=portrait)
    if memory.bank is None or memory.cursor is None:
        momentum = torch.where(count > 0, values["ema_momentum"], 0)[:, :, None]
        average = momentum * total + (1 - momentum) * features
        total = torch.where(fresh[:, :, None], average * inverse_length(average), total)
        return replace(memory, total=total, count=torch.where(fresh, 1, count))

    streams = torch.arange(count.shape[0], device=count.device)[:, None]
    slots = torch.arange(count.shape[1], device=count.device)
    oldest = torch.where(memory.cursor == settings.bank_size, 0, memory.cursor + 1)
    evicted = torch.where((count == settings.bank_size)[:, :, None], memory.bank[streams, slots, oldest], 0)
    total = torch.where(fresh[:, :, None], total - evicted + features, total)
    needs_history = torch.is_grad_enabled() and (features.requires_grad or memory.bank.requires_grad)
    write = memory.bank.index_put if needs_history else memory.bank.index_put_
    bank = write((streams, slots, memory.cursor), features)
    count = torch.where(fresh, (count + 1).clamp(max=settings.bank_size), count)
    return replace(memory, total=total, count=count, bank=bank, cursor=torch.where(fresh, oldest, memory.cursor))
