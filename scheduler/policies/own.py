"""A user's own score function: loading it, and checking what it returns."""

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
from scheduler.model.cell import suggestion
from scheduler.policies.catalog import OWN, POLICIES, Floats, Policy, Score, follow_duals

# The index table is in single precision, and extrapolates from its entries.
_LARGEST = 1e36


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
    if not callable(score := names.get(name)):
        functions = [key for key, value in names.items() if callable(value) and not key.startswith("_")]
        raise InputError(
            f"{place}: has no function {name!r}" + (f"; {suggestion(name, functions)}" if functions else "")
        )
    # It goes by the name that was asked for, also if it is a lambda or a partial.
    named = functools.partial(score)
    named.__name__ = name  # type: ignore[attr-defined]
    return named


def _module_names(module: str) -> Mapping[str, object]:
    # An installed command, unlike `python -m`, does not look in the working folder.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    return vars(importlib.import_module(module))


def name_of(score: Score) -> str:
    """What a cell calls this policy."""
    if not callable(score):
        raise InputError(f"a policy of your own is a score function, not {score!r:.60}")
    name = getattr(score, "__name__", "")
    return OWN + (name if name.isidentifier() else "policy")


def find_policy(name: str, own_policies: Mapping[str, Score]) -> Policy:
    if name in POLICIES:
        return POLICIES[name]
    short = name.removeprefix(OWN)
    if short not in own_policies:
        raise InputError(
            f"the policy {short!r} is not loaded; give --policy FILE.py:{short} to the command, or policy= to Engine"
        )
    return Policy(functools.partial(_checked, short, own_policies[short]), "a user's own", "C6", follow_duals)


def _checked(name: str, score: Score, success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    expected = (*ages.shape, len(costs))
    try:
        # It gets copies, so that it may work in place.
        result = np.asarray(score(success.copy(), weights.copy(), costs.copy(), ages.copy()))
    except Exception as error:
        raise InputError(
            f"the policy {name!r} failed: {_described(error)}; it is called with success {success.shape}, "
            f"weights {weights.shape}, costs {costs.shape} and ages {ages.shape}"
        ) from error
    if result.shape != expected or result.dtype.kind not in "fiub":
        found = f"the shape {result.shape}" if result.dtype.kind in "fiub" else f"{result.tolist()!r:.60}"
        raise InputError(f"the policy {name!r} returned {found}; expected numbers as (rows, ages, types) = {expected}")
    if len(bad := np.argwhere(~(np.abs(result) <= _LARGEST))):
        row, age, m = bad[0]
        raise InputError(
            f"the policy {name!r} returned {result[row, age, m]} at age {ages[row, age]:g} for a success of "
            f"{success[row, m]:g}; expected finite scores up to {_LARGEST:g}, where 0 or less forbids the grant"
        )
    return result.astype(np.float64)


def _described(error: Exception) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    inside = frame.filename != __file__ and not frame.filename.startswith("<")
    return f"{type(error).__name__}: {error}" + (
        f" ({Path(frame.filename).name}, line {frame.lineno})" if inside else ""
    )
