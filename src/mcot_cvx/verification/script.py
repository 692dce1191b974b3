"""Running a script and verifying every problem that it declares. `mcot-cvx verify` runs this in a new process."""

import json
import pickle
import runpy
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from itertools import product
from pathlib import Path
from types import TracebackType
from typing import TypedDict, Unpack, cast

import numpy as np

from mcot_cvx.errors import McotError
from mcot_cvx.joint import Joint
from mcot_cvx.model.data import Data
from mcot_cvx.model.declaration import Overrides
from mcot_cvx.model.parameters import Parameter, Values
from mcot_cvx.problem import BaseProblem, Problem, declaration_of
from mcot_cvx.verification.report import Report
from mcot_cvx.verification.verifier import verify

_HERE = Path(__file__).parent


class ScriptOptions(TypedDict, total=False):
    """Arguments of `verify`."""

    tol: float
    max_conic_cells: float | None
    time_limit: float | None


class Results(TypedDict):
    """`error` is None if the script ran to its end. A problem is a report's data, with "declared" and "text"."""

    error: str | None
    problems: list[dict[str, object]]


def verify_script(script: str, arguments: list[str], **options: Unpack[ScriptOptions]) -> Results:
    """Run the script as `python` would."""
    watch = _Watch(options)
    error = None
    argv = sys.argv
    path = list(sys.path)
    sys.argv = [script, *arguments]
    sys.path.insert(0, str(Path(script).resolve().parent))
    try:
        with watch.installed():
            runpy.run_path(str(Path(script).absolute()), run_name="__main__")
    except SystemExit as stop:
        error = f"The script exited with {stop.code!r}." if stop.code else None
    except Exception as crash:
        frames: TracebackType | None = crash.__traceback__
        while frames and (frames.tb_frame.f_globals is globals() or frames.tb_frame.f_globals is vars(runpy)):
            frames = frames.tb_next
        traceback.print_exception(type(crash), crash, frames)
        error = f"The script raised {type(crash).__name__}: {crash}".splitlines()[0]
    try:
        return {"error": error, "problems": watch.finish()}
    finally:
        sys.argv = argv
        sys.path[:] = path


class _Watch:
    """Verifies a problem as the script solves it, while its Parameters and functions are as they were then."""

    def __init__(self, options: ScriptOptions) -> None:
        self._options = options
        self._thread = threading.local()
        self._places: dict[BaseProblem, str] = {}
        self._last: dict[Parameter, Data] = {}  # by Parameter, for a problem that is only a template for others
        self._results: dict[BaseProblem, dict[bytes, dict[str, object]]] = {}

    @contextmanager
    def installed(self) -> Iterator[None]:
        methods = [(BaseProblem, "solve"), *product((Problem, Joint), ("__init__", "replace"))]
        originals = {(owner, name): getattr(owner, name) for owner, name in methods}
        for (owner, name), original in originals.items():
            watch = self._solving if name == "solve" else self._declaring
            setattr(owner, name, watch(original))
        try:
            yield
        finally:
            for (owner, name), original in originals.items():
                setattr(owner, name, original)

    def finish(self) -> list[dict[str, object]]:
        """Verify what was never solved and is no part of a Joint, and give all results in the order of declaration."""
        parts = {part for joint in self._places if isinstance(joint, Joint) for part in joint.parts.values()}
        for problem in list(self._places):
            if problem not in self._results and problem not in parts:
                unset = [parameter for parameter in problem.parameters.values() if parameter.value is None]
                self._verify(
                    problem, {parameter: self._last[parameter] for parameter in unset if parameter in self._last}
                )
        return [result for problem in self._places for result in self._results.get(problem, {}).values()]

    def _declaring(self, original: Callable[..., object]) -> Callable[..., object]:
        @wraps(original)
        def watched(problem: BaseProblem, *arguments: object, **options: object) -> object:
            made = original(problem, *arguments, **options)
            self._note_place(made if isinstance(made, BaseProblem) else problem)
            return made

        return watched

    def _solving(self, original: Callable[..., object]) -> Callable[..., object]:
        @wraps(original)
        def watched(problem: BaseProblem, *arguments: object, **options: object) -> object:
            try:
                return original(problem, *arguments, **options)
            finally:
                self._note_place(problem)
                is_wanted = problem in self._places and not getattr(self._thread, "is_busy", False)
                if is_wanted and not isinstance(sys.exception(), KeyboardInterrupt):
                    with suppress(McotError):  # bad parameters=, of which the script itself is told
                        self._verify(problem, cast("Overrides | None", options.get("parameters")))

        return watched

    def _note_place(self, problem: BaseProblem) -> None:
        """Keep the innermost line outside the package, unless a verification is what is calling."""
        if getattr(self._thread, "is_busy", False):
            return
        for frame, line in traceback.walk_stack(sys._getframe()):
            file = Path(frame.f_code.co_filename)
            if file == _HERE / "verifier.py":
                return
            if not file.is_relative_to(_HERE.parent):
                self._places.setdefault(problem, f"{file.name}:{line}")
                return

    def _verify(self, problem: BaseProblem, parameters: Overrides | None) -> None:
        values = declaration_of(problem).parameter_values(parameters)
        self._last |= {problem.parameters[name]: value for name, value in values.items() if value is not None}
        known = self._results.setdefault(problem, {})
        key = _fingerprint(values)
        if key in known:
            return
        place = self._places[problem] + "".join(f", {name} = {_brief(value)}" for name, value in values.items())
        self._thread.is_busy = True
        try:
            report = verify(problem, parameters=parameters, **self._options)
            known[key] = {"declared": place, **report.to_dict(), "text": str(report)}
        except McotError as error:
            title = repr(problem).partition("\n")[0]
            known[key] = {"declared": place, **Report(title, ()).to_dict(), "status": "error", "reason": str(error)}
            known[key] |= {"error": str(error), "text": f"{title}\nFAILED: {error}"}
        finally:
            self._thread.is_busy = False


def _fingerprint(values: Values) -> bytes:
    return pickle.dumps(
        [(np.asarray(v).tolist(), repr(list(map(list, getattr(v, "axes", []))))) for v in values.values()]
    )


def _brief(value: object) -> str:
    if value is None:
        return "no value"
    if isinstance(value, float):
        return f"{value:g}"
    return f"array{list(np.asarray(value).shape)}"


if __name__ == "__main__":
    _, destination, settings, target, *rest = sys.argv
    outcome = verify_script(target, rest, **json.loads(settings))
    Path(destination).write_text(json.dumps(outcome), encoding="utf-8")
