"""Second spellings of keyword arguments, which keep programs for earlier releases working."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def also_spelled(**spellings: str) -> Callable[[Function], Function]:
    """Let a function accept other keywords: `also_spelled(n="n_eigen")` passes `n` as `n_eigen`."""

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
