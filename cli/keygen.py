"""todpack keygen"""

from pathlib import Path
from typing import Annotated

import typer


def keygen(
    name: Annotated[
        Path, typer.Argument(metavar="[NAME]", help="A name or path, such as keys/pole.")
    ] = Path("todpack"),
) -> None:
    """Make a CURVE key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    from ..codec import InputError
    from ..service.internal import generate_keys

    if name.is_dir():
        raise InputError(f"{name} is a folder: name the key too, as in {name / 'pole'}")
    public, secret = generate_keys(name)
    print(f"{public}  public: copy it to the other side")
    print(f"{secret}  secret: it stays on this machine")
