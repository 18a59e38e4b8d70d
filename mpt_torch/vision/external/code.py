"""Code that the user names on the command line, or passes from Python. No file of settings or data can name any."""

import ast
import hashlib
import importlib
import importlib.util
import pickle
import re
import sys
import traceback
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from mpt_torch.vision.external.fingerprints import fingerprint, is_users_file, is_users_module

_REFERENCE = re.compile(r"(?P<home>.+\.py|\w+(\.\w+)*):(?P<name>\w+(\.\w+)*)")
_IMPORTED: dict[Path, str] = {}  # the digest of each of the user's files when this process last loaded it


def names_code(text: str) -> bool:
    """Whether an option's value is meant as `FILE.py:NAME` or `MODULE:NAME`, and not as a built-in model."""
    return ":" in text or text.endswith(".py")


def cause_of(error: BaseException) -> str:
    """An exception on one line, with the last place in the user's own files that it passed."""
    places = [place for place in traceback.extract_tb(error.__traceback__)[1:] if is_users_file(place.filename)]
    where = f" ({Path(places[-1].filename).name}, line {places[-1].lineno})" if places else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}".removesuffix(": ") + where


@dataclass(frozen=True)
class Code:
    """A callable, as it was when the job began. It can be hashed, and sent to a cluster's workers."""

    label: str  # for messages
    digest: str  # differs if it may give other results

    def load(self) -> Callable[..., Any]:
        """The callable itself."""
        raise NotImplementedError


@dataclass(frozen=True)
class NamedCode(Code):
    """Imported only where it runs, so a job that is finished or runs on a cluster never loads its model here."""

    home: Path | str  # a file, or a module's name
    name: str
    folder: Path  # where its imports are looked for
    files: tuple[Path, ...]

    @classmethod
    def of(cls, reference: str, option: str) -> "NamedCode":
        """From `FILE.py:NAME` or `MODULE:NAME`."""
        if not (match := _REFERENCE.fullmatch(reference)):
            raise ValueError(f"{option} takes FILE.py:NAME or MODULE:NAME, where NAME is a function, not {reference!r}")
        home: Path | str = match["home"]
        if match["home"].endswith(".py"):
            home = Path(home).expanduser().absolute()
            if not home.is_file():
                raise FileNotFoundError(f"the file {home} of {option} does not exist")
            folder, files = home.parent, _with_imports([home], home.parent)
        else:
            folder = Path.cwd()
            files = _with_imports(_module_files(match["home"], folder, option), folder)
        digest = _digest(" ".join([match["name"], *map(_file_digest, files)]).encode() if files else reference.encode())
        label = f"{home.name if isinstance(home, Path) else home}:{match['name']}"
        return cls(label, digest, home, match["name"], folder, files)

    def load(self) -> Callable[..., Any]:
        """Import it. A class is called with no arguments, and its instance is the callable."""
        _search(self.folder)
        _forget_changed(self.files)
        try:
            module = _run_file(self.home) if isinstance(self.home, Path) else importlib.import_module(self.home)
            found: Any = module
            for name in self.name.split("."):
                found = getattr(found, name, None)
            found = found() if isinstance(found, type) else found
        except (Exception, SystemExit) as error:
            raise ValueError(f"{self.label} cannot be loaded: {cause_of(error)}") from error
        if not callable(found):
            own = [name for name, it in vars(module).items() if getattr(it, "__module__", None) == module.__name__]
            problem = f"has no {self.name}" if found is None else f"has {self.name}, but it cannot be called"
            raise ValueError(f"{self.home} {problem}" + (f"; it defines {', '.join(own[:8])}" if own else ""))
        return found


@dataclass(frozen=True)
class PassedCode(Code):
    """An object from the caller's own program; or, on its way to a worker, that object pickled."""

    target: Callable[..., Any] | bytes = field(compare=False, repr=False)

    @classmethod
    def of(cls, target: Callable[..., Any], lasting: bool) -> "PassedCode":
        """`lasting` is whether results are kept, so that a later run needs to recognise the callable."""
        label = getattr(target, "__name__", type(target).__name__)
        return cls(label, fingerprint(target) if lasting else uuid.uuid4().hex, target)

    def load(self) -> Callable[..., Any]:
        """The object; on a worker, a copy of it."""
        try:
            return pickle.loads(self.target) if isinstance(self.target, bytes) else self.target
        except Exception as error:
            raise ValueError(f"{self.label} cannot be loaded on a worker: {cause_of(error)}") from error

    def packed(self) -> "PassedCode":
        """For workers, which need not be able to import the module that it is from."""
        import cloudpickle  # it comes with Dask

        module = sys.modules.get(getattr(self.target, "__module__", None) or "")
        own = module and is_users_module(module) and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        try:
            if own:
                cloudpickle.register_pickle_by_value(module)
            return PassedCode(self.label, self.digest, cloudpickle.dumps(self.target))
        except Exception as error:
            raise ValueError(
                f"{self.label} cannot be sent to workers ({cause_of(error)}); name it as FILE.py:NAME instead"
            ) from error
        finally:
            if own:
                cloudpickle.unregister_pickle_by_value(module)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _file_digest(path: Path) -> str:
    return _digest(path.read_bytes())


def _search(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # last, so that a user's file hides no library
    importlib.invalidate_caches()


def _module_files(name: str, folder: Path, option: str) -> list[Path]:
    _search(folder)
    try:
        spec = getattr(sys.modules[name], "__spec__", None) if name in sys.modules else importlib.util.find_spec(name)
    except Exception as error:  # the packages above it are imported
        raise ValueError(f"the module {name} of {option} cannot be imported: {cause_of(error)}") from error
    if spec is None and name not in sys.modules:
        raise ValueError(f"there is no module {name} for {option}; a file is named as FILE.py:NAME")
    origin = spec.origin if spec else getattr(sys.modules[name], "__file__", None)
    return [Path(origin)] if origin and Path(origin).is_file() else []


def _with_imports(files: list[Path], folder: Path) -> tuple[Path, ...]:
    """`files`, and those under `folder` that they import, directly or through each other."""
    for path in files:
        with suppress(SyntaxError, ValueError):  # loading it will say where
            for node in ast.walk(ast.parse(path.read_bytes())):
                files += [found for found in _imported_by(node, path, folder) if found not in files]
    return tuple(files)


def _imported_by(node: ast.AST, path: Path, folder: Path) -> list[Path]:
    if not isinstance(node, ast.Import | ast.ImportFrom):
        return []
    root = path.parents[min(level, len(path.parents)) - 1] if (level := getattr(node, "level", 0)) else folder
    names = [f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".").split(".") for alias in node.names]
    stems = [root.joinpath(*parts[: end + 1]) for parts in names for end in range(len(parts))]
    found = (own for stem in stems for own in (stem.with_name(f"{stem.name}.py"), stem / "__init__.py"))
    return [own for own in dict.fromkeys(found) if own.is_file()]


def _forget_changed(files: tuple[Path, ...]) -> None:
    """A notebook or a cluster's worker outlives the files that it has imported."""
    now = {path: _file_digest(path) for path in files if path.is_file()}
    if any(_IMPORTED.get(path, digest) != digest for path, digest in now.items()):
        for name, module in list(sys.modules.items()):
            if (file := vars(module).get("__file__") if isinstance(module, ModuleType) else None) and Path(file) in now:
                del sys.modules[name]
    _IMPORTED.update(now)


def _run_file(path: Path) -> ModuleType:
    """Once, though it may hold both the detector and the embedder; and under a name that hides no other module."""
    name = f"_mpt_{_digest(bytes(path))[:12]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
