"""`python -m mpt_torch` is `mpt`."""

from mpt_torch.cli import main

if __name__ == "__main__":
    main()
