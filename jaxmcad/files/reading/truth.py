"""The true activity: a mask, a signal that is zero for idle devices, or a list of device numbers.

With several sequences for each device, all three forms are of columns. Only a mask may be of devices instead.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmcad.files.formats.values import Value, arrays_of
from jaxmcad.files.formats.workspace import Workspace
from jaxmcad.files.reading import axes, names
from jaxmcad.files.reading.axes import AxisSizes, ByRole
from jaxmcad.files.reading.candidates import Choice, Variable, as_variable, is_mask, look_up
from jaxmcad.files.reading.questions import Question, Unclear


class Claim(NamedTuple):
    """A variable that may be the truth."""

    name: str
    value: Value
    axes: str | None
    asked: bool  # The user named it.
    sure: bool  # Or it has our own name.


class Truth(NamedTuple):
    active: Bool[np.ndarray, "T D"]  # For a mask of devices with several sequences, D counts devices.
    description: str
    is_mask: bool = False  # A mask is trusted over a signal or a list.
    doubt: str | None = None


def claims(workspace: Workspace, choice: Choice, by_role: ByRole) -> list[Claim]:
    if choice is not None:
        return [Claim(*look_up("truth", choice, workspace.values), asked=True, sure=True)]
    used = {variable.name for variable in by_role.values()}
    found = [
        Claim(name, value, None, asked=False, sure=names.is_own("truth", name))
        for name, value in workspace.values.items()
        if name not in used and names.is_recognised("truth", name)
    ]
    return [claim for claim in found if claim.sure] or found


def with_evidence(by_role: ByRole, found: list[Claim]) -> ByRole:
    """`by_role`, and the truth too if its size says something about the axes.

    Any mask can look like the truth, so one that the user did not name may choose a reading but not overturn one.
    """
    masks = []
    for claim in found:
        with contextlib.suppress(ValueError):
            variable = as_variable("truth", claim.name, claim.value, claim.axes)
            variable = variable._replace(sequences=by_role["signatures"].sequences)
            axes.require_letters(variable)
            unsigned = np.isrealobj(variable.array) and (variable.array >= 0).all()
            if (claim.sure and unsigned) or (variable.array.size > 1 and is_mask(abs(variable.array))):
                masks.append(variable)
    if len(masks) != 1:
        return by_role
    both = {**by_role, "truth": masks[0]}
    without, with_truth = axes.plainest(by_role), axes.plainest(both)

    def agree(letters: str) -> bool:
        return any(all(a.get(x) == b.get(x) for x in letters) for _, a in without for _, b in with_truth)

    if found[0].asked:
        return both if with_truth else by_role
    if agree("LMD") and not agree("TB"):
        raise axes.ambiguity(both, without + with_truth)
    return both if agree("TB") else by_role


def read(found: list[Claim], sizes: AxisSizes, first: int) -> tuple[Truth | None, list[str]]:
    """The truth, and a note on each claim that was left. `first` is the number of the first device in a list."""
    truths, notes = [], []
    for claim in found:
        try:
            truths.append(_of_columns_or_devices(claim, sizes, first))
        except ValueError as error:
            if claim.asked:
                raise Unclear(Question(f"{claim.name} cannot be the truth: {error}.", {"truth": None})) from None
            notes.append(f"{claim.name} is not used as the truth: {error} (see --truth)")
    best = _most_trusted(truths, sizes)
    if any((truth.active != best[0].active).any() for truth in best):
        return None, [*notes, f"no truth is used, since {' and '.join(c.name for c in found)} disagree (see --truth)"]
    return (best[0], []) if best else (None, notes)


def of_devices(active: Bool[np.ndarray, "*T columns"], sizes: AxisSizes) -> Bool[np.ndarray, "*T devices"]:
    """Which devices are active, from a mask of columns or of devices."""
    return np.asarray(active.reshape(*active.shape[:-1], sizes["D"] // sizes["Q"], -1).any(-1))


def _most_trusted(truths: list[Truth], sizes: AxisSizes) -> list[Truth]:
    """A mask of devices says less than a list or a signal of columns, so it is taken only if they contradict it."""
    fine = [truth for truth in truths if truth.active.shape[1] == sizes["D"]]
    coarse = [truth for truth in truths if truth.active.shape[1] < sizes["D"]]
    agreeing = [t for t in fine if all((of_devices(t.active, sizes) == mask.active).all() for mask in coarse)]
    return [truth for truth in fine if truth.is_mask] or agreeing or coarse


def _of_columns_or_devices(claim: Claim, sizes: AxisSizes, first: int) -> Truth:
    if sizes["Q"] == 1:
        return _truth(claim, sizes, first)
    coarse, devices = None, sizes["D"] // sizes["Q"]
    with contextlib.suppress(ValueError):
        coarse = _truth(claim, axes.in_devices(sizes) | {"Q": 1}, first)
    try:
        fine = _truth(claim, sizes, first)
    except ValueError as error:
        if coarse is None or not coarse.is_mask:
            raise ValueError(f"{error}; nor is it a mask of the {devices} devices") from None
        return coarse._replace(description=f"{coarse.description}, for each device and not each sequence")
    if coarse is None or not fine.active.any():
        return fine
    mend = f"say --truth {claim.name}:TD or {claim.name}:DT" if coarse.is_mask else "give a mask of the devices"
    return fine._replace(
        doubt=f"{claim.name} is read as the truth of the {sizes['D']} columns, {sizes['Q']} for each device, but it "
        f"could be that of the {devices} devices too. If so, {mend}."
    )


def _truth(claim: Claim, sizes: AxisSizes, first: int) -> Truth:
    arrays = arrays_of("it", claim.value)
    if any(array.dtype.kind not in "biufc" or not np.isfinite(array).all() for array in arrays):
        raise ValueError("it holds something other than finite numbers")
    if truths := _by_device(claim, sizes):
        if any((truth.active != truths[0].active).any() for truth in truths):
            raise ValueError(f"its axes are ambiguous; give them, as in {claim.name}:TD or {claim.name}:DT")
        return truths[0]
    try:
        return _listed(claim, arrays, sizes, first)
    except ValueError:
        # Unless the user names it, a truth without slots may be what a loop left of the last one.
        if sizes["T"] > 1 and claim.sure:
            with contextlib.suppress(ValueError):
                one = _truth(claim, sizes | {"T": 1}, first)
                description = f"{one.description}, the same in every slot"
                return Truth(one.active.repeat(sizes["T"], 0), description, one.is_mask)
        raise


def _by_device(claim: Claim, sizes: AxisSizes) -> list[Truth]:
    """One for each reading in which the variable has an axis of devices."""
    try:
        variable = as_variable("truth", claim.name, claim.value, claim.axes)
        variable = variable._replace(role="signal", sequences=sizes["Q"])
    except ValueError:
        return []
    axes.require_letters(variable)
    found = [(reading["signal"], agreed) for reading, agreed in axes.readings({"signal": variable}, sizes)]
    found = [each for each in found if "I" in sizes or "I" not in each[0]]
    plain = [each for each in found if not set("BMI") & set(each[0])]
    if claim.name == "truth" and any(letters in ("TD", "T1", "1D") for letters, _ in plain):
        plain = [each for each in plain if each[0] in ("TD", "T1", "1D")]  # As `save` writes it.
    truths = (_nonzero(claim, variable, *each) for each in plain or found)
    return [truth for truth in truths if truth is not None]


def _nonzero(claim: Claim, variable: Variable, letters: str, sizes: AxisSizes) -> Truth | None:
    signal, count, noun = axes.arrange(variable, letters, sizes), sizes["D"], _noun(sizes)
    active, description = signal != 0, axes.describe(variable, letters)
    if not is_mask(signal):
        if (np.sort(signal, axis=2) - signal.min() == np.arange(count)[:, None]).all() and signal.min() in (0, 1):
            raise ValueError(f"it holds each of the {count} {noun} numbers once, so it does not say which are active")
        if np.isrealobj(signal) and (abs(signal) == 1).all():
            active, description = signal > 0, f"{description}, active where it is 1 and not -1"
        elif active.all() and not claim.sure:
            raise ValueError("it is nowhere zero")
        else:
            description += ", active where it is not zero"
    # Which station serves which device is not the truth.
    return Truth(active[:, 0, :, 0], description, is_mask(signal)) if (active == active[:, :1, :, :1]).all() else None


def _listed(claim: Claim, arrays: list[np.ndarray], sizes: AxisSizes, first: int) -> Truth:
    slots, count, noun = sizes["T"], sizes["D"], _noun(sizes)
    numbers = np.concatenate([array.ravel() for array in arrays])
    doubtful = numbers.size < 2 or is_mask(numbers) or names.spelling(claim.name) == "a"  # Perhaps a count.
    if (doubtful and not claim.sure) or numbers.dtype.kind in "bc" or (numbers % 1).any():
        raise ValueError(f"it is neither a mask of {slots} slot(s) and {count} {noun}s, nor clearly a list of numbers")
    if ((numbers < first) | (numbers >= first + count)).any():
        raise ValueError(
            f"it is not a mask of {count} {noun}s, nor a list of their numbers, which in this kind of file run "
            f"from {first} to {first + count - 1}"
        )
    table = arrays[0].squeeze()
    if len(arrays) > 1 or slots == 1:
        layouts = [arrays] if all(array.squeeze().ndim <= 1 or not array.size for array in arrays) else []
    else:
        tables = {"TK": table, "KT": table.T} if table.ndim == 2 else {"T": table} if claim.sure and table.ndim else {}
        layouts = [list(rows) for letters, rows in tables.items() if claim.axes in (None, letters)]
    numbering = np.arange(first, first + count)
    masks = [np.array([np.isin(numbering, each) for each in lists]) for lists in layouts if len(lists) == slots]
    # Two users may pick one column, so a number may repeat. But many 0s and 1s are a mask of the wrong size.
    masks = [mask for mask in masks if mask.sum() == numbers.size] or masks * (claim.sure and not is_mask(numbers))
    if not masks:
        raise ValueError(f"it is not a mask of {count} {noun}s, nor {slots} list(s) of different {noun} numbers")
    if (masks[0] != masks[-1]).any():
        raise ValueError(f"say {claim.name}:TK if each row lists a slot's {noun}s, or {claim.name}:KT for each column")
    return Truth(masks[0], f"{claim.name}, active {noun}s as a list of their numbers, from {first}")


def _noun(sizes: AxisSizes) -> str:
    return "device" if sizes["Q"] == 1 else "column"
