"""Objects from the user's own Python files, named as `file.py:name`."""

import re
import sys
import traceback
import types
from pathlib import Path
from typing import Any

_PREFIX = "tgedmd_user_"


def is_reference(word: str) -> bool:
    return re.search(r"\.py(:\w*)?$", word) is not None


def import_object(argument: str, word: str) -> Any:
    """Run a user's Python file as a module, and return the object that `word` names."""
    file, _, name = word.rpartition(":")
    if not (file.endswith(".py") and name):
        raise ValueError(
            f"{argument} {word}: name a Python file and an object in it, as file.py:name."
        )
    path = Path(file)
    if not path.is_file():
        raise ValueError(f"{argument}: {file} does not exist. Check the path.")
    module = types.ModuleType(f"{_PREFIX}{argument.strip('-`')}")
    module.__file__ = file
    sys.modules[module.__name__] = module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        code = compile(path.read_bytes(), file, "exec")
    except SyntaxError as error:
        raise ValueError(f"{file}, line {error.lineno}: {error.msg}. Fix that line.") from None
    exec(code, vars(module))
    if not hasattr(module, name):
        public = [key for key in vars(module) if not key.startswith("_")]
        raise ValueError(f"{argument}: {file} defines no {name!r}. It has: {', '.join(public)}.")
    return getattr(module, name)


def place_of(error: Exception) -> str | None:
    """The last line of a user's file that the error passed through."""
    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith(_PREFIX)
    ]
    return places[-1] if places else None
