"""Loading a user's own score function, and checking what it returns. catalog.py describes score functions."""

import functools
import importlib
import os
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from scheduler.errors import InputError
from scheduler.model.validation import suggestion
from scheduler.policies.catalog import OWN, POLICIES, Floats, Policy, Score, follow_duals

# The index table is in single precision, which ends at 3e38, and it needs room to extrapolate from its entries.
_LARGEST_SCORE = 1e36
# NumPy's codes for floats, signed and unsigned integers, and booleans.
_NUMBER_KINDS = "fiub"


def load_score(text: str) -> Score:
    """The function that `FILE.py:FUNCTION` or `MODULE:FUNCTION` names. This runs the file's or the module's code."""
    place, _, name = text.rpartition(":")
    if not place or not name.isidentifier():
        raise InputError(f"{text!r} names no function; write FILE.py:FUNCTION or MODULE:FUNCTION")
    if place.endswith(".py") and not Path(place).is_file():
        raise InputError(f"{place}: no such file")
    try:
        names = runpy.run_path(place) if place.endswith(".py") else _module_names(place)
    except Exception as error:
        raise InputError(f"{place}: cannot be loaded: {_described(error)}") from error
    score = names.get(name)
    if not callable(score):
        functions = [key for key, value in names.items() if callable(value) and not key.startswith("_")]
        hint = f"; {suggestion(name, functions)}" if functions else ""
        raise InputError(f"{place}: has no function {name!r}{hint}")
    # The wrapper carries the name that was asked for, which a lambda or a partial would lack.
    named = functools.partial(score)
    named.__name__ = name  # type: ignore[attr-defined]
    return named


def _module_names(module: str) -> Mapping[str, object]:
    """Import a module, which may lie in the working folder, and return its global names."""
    # An installed command, unlike `python -m`, does not look in the working folder.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    return vars(importlib.import_module(module))


def name_of(score: Score) -> str:
    """The name by which a cell refers to this score function: `own:NAME`, or `own:policy` if it has no name."""
    if not callable(score):
        raise InputError(f"a policy of your own is a score function, not {score!r:.60}")
    name = getattr(score, "__name__", "")
    return OWN + (name if name.isidentifier() else "policy")


def find_policy(name: str, own_policies: Mapping[str, Score]) -> Policy:
    """The built-in policy of this name, or else one made from the score function that `own:NAME` refers to."""
    if name in POLICIES:
        return POLICIES[name]
    function_name = name.removeprefix(OWN)
    if function_name not in own_policies:
        raise InputError(
            f"the policy {function_name!r} is not loaded; "
            f"give --policy FILE.py:{function_name} to the command, or policy= to Engine"
        )
    score = functools.partial(_checked_scores, function_name, own_policies[function_name])
    return Policy(score, help="a user's own", colour="C6", update_costs=follow_duals)


def _checked_scores(name: str, score: Score, success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """Call a user's score function. Raises InputError if it fails, or returns a wrong shape or an unusable number."""
    expected = (*ages.shape, len(costs))
    try:
        # The function gets copies, so that it may work in place.
        result = np.asarray(score(success.copy(), weights.copy(), costs.copy(), ages.copy()))
    except Exception as error:
        raise InputError(
            f"the policy {name!r} failed: {_described(error)}; it is called with success {success.shape}, "
            f"weights {weights.shape}, costs {costs.shape} and ages {ages.shape}"
        ) from error
    is_numeric = result.dtype.kind in _NUMBER_KINDS
    if result.shape != expected or not is_numeric:
        found = f"the shape {result.shape}" if is_numeric else f"{result.tolist()!r:.60}"
        raise InputError(f"the policy {name!r} returned {found}; expected numbers as (rows, ages, types) = {expected}")
    # The negated comparison also catches NaN.
    invalid = np.argwhere(~(np.abs(result) <= _LARGEST_SCORE))
    if len(invalid):
        row, column, channel_type = invalid[0]
        raise InputError(
            f"the policy {name!r} returned {result[row, column, channel_type]} at age {ages[row, column]:g} "
            f"for a success of {success[row, channel_type]:g}; "
            f"expected finite scores up to {_LARGEST_SCORE:g}, where 0 or less forbids the grant"
        )
    return result.astype(np.float64)


def _described(error: Exception) -> str:
    """The error's type and text, followed by the file and line that raised it."""
    description = f"{type(error).__name__}: {error}"
    frame = traceback.extract_tb(error.__traceback__)[-1]
    if frame.filename == __file__ or frame.filename.startswith("<"):
        # A line of this module, or of Python's import machinery, would not help the user.
        return description
    return f"{description} ({Path(frame.filename).name}, line {frame.lineno})"
