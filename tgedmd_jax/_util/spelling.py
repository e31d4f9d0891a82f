"""Keywords that have a second spelling, which released programs use."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def also_spelled(**spellings: str) -> Callable[[Function], Function]:
    """Let a function take each of these keywords in place of the argument that it names."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def wrapped(*args: Any, **keywords: Any) -> Any:
            for other, name in spellings.items():
                if other in keywords:
                    if name in keywords:
                        raise TypeError(f"`{other}` and `{name}` are the same. Pass only `{name}`.")
                    keywords[name] = keywords.pop(other)
            return function(*args, **keywords)

        return cast(Function, wrapped)

    return decorate
