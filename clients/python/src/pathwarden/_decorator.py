"""Governs a function wherever it is called."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar, cast, overload

from grpc import StatusCode

from . import _json
from ._task import Task, current
from ._types import Call, Step, StepType, Undecided, Verb

F = TypeVar("F", bound=Callable[..., Any])


@overload
def tool(function: F, /) -> F: ...
@overload
def tool(
    *,
    name: str | None = None,
    type: StepType = "step.unknown",
    verb: Verb | None = None,
    properties: Mapping[str, Any] | None = None,
    approval_wait: float = 0,
    redirects: Mapping[str, Callable[[Call], Any]] | None = None,
    omit: Collection[str] = ("self", "cls"),
) -> Callable[[F], F]: ...
def tool(function: Any = None, /, *, name: str | None = None, omit: Any = ("self", "cls"), **fields: Any) -> Any:
    """Guards each call of a sync or async function in the task of the enclosing `with`.

    The step's input is the function's arguments by name, defaults included, without the parameters in `omit`.
    """
    fields = {key: value for key, value in fields.items() if value is not None}
    omitted = {omit} if isinstance(omit, str) else set(omit)

    def decorate(function: F) -> F:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator would run after its step was recorded; return a list")
        signature = inspect.signature(function)

        def prepare(args: Any, kwargs: Any) -> tuple[Task, Step, Callable[[Call], Any]]:
            task = current.get()
            if task is None:
                raise Undecided(StatusCode.FAILED_PRECONDITION, "a tool was called outside `with client.task(...)`")
            arguments = _Arguments(signature.bind(*args, **kwargs), omitted)
            step = Step(name or function.__name__, arguments.given, **fields)
            return task, step, lambda call: arguments.apply(function, call.input)

        @functools.wraps(function)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            task, step, run = prepare(args, kwargs)
            return task.guard(step, run)

        @functools.wraps(function)
        async def guarded_async(*args: Any, **kwargs: Any) -> Any:
            task, step, run = prepare(args, kwargs)
            return await task.guard_async(step, run)

        return cast(F, guarded_async if inspect.iscoroutinefunction(function) else guarded)

    return decorate if function is None else decorate(function)


class _Arguments:
    """One call's arguments by name, with `**kwargs` spread among them as a policy expects."""

    def __init__(self, bound: inspect.BoundArguments, omitted: set[str]) -> None:
        bound.apply_defaults()
        parameters = bound.signature.parameters.values()
        self._bound = bound
        self._rest = next((each.name for each in parameters if each.kind is each.VAR_KEYWORD), None)
        self._named = {key for key in bound.arguments if key != self._rest and key not in omitted}
        rest = bound.arguments[self._rest] if self._rest else {}
        if clash := self._named & rest.keys():
            raise TypeError(f"two arguments are named {min(clash)}")
        self.given = {key: value for key, value in bound.arguments.items() if key in self._named} | rest

    def apply(self, function: Callable[..., Any], judged: dict[str, Any]) -> Any:
        """Calls with the judged input. An argument that still reads the same keeps its Python type."""
        for key, value in judged.items():
            if key in self.given and _json.dump(_json.view(self.given[key])[0]) == _json.dump(value):
                continue
            if key in self._named:
                self._bound.arguments[key] = value
            elif self._rest:
                self._bound.arguments[self._rest][key] = value
            else:
                raise TypeError(f"a policy sets the argument {key}, which this tool does not take")
        return function(*self._bound.args, **self._bound.kwargs)
