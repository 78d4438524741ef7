"""The channels' basis and mean. They are read under our own names or under the user's, and never by a guess."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxmcad.basis import checked_taps, ofdm_basis
from jaxmcad.files.formats.workspace import Workspace
from jaxmcad.files.reading.axes import AxisSizes, shape_text
from jaxmcad.files.reading.candidates import Variable, as_variable, look_up
from jaxmcad.files.reading.names import flag, is_own, noun
from jaxmcad.files.reading.questions import Options, Question, Unclear

BASIS, MEAN = ROLES = "channel_basis", "channel_mean"
_ORDER = {BASIS: "TBDLP", MEAN: "TBDPM"}
_MAY_BE_SHARED = {BASIS: "TBD", MEAN: "T"}  # The axes of which one entry serves for all.


def taken_from(workspace: Workspace, options: Options) -> tuple[dict[str, Variable], Workspace]:
    """The variables in these roles, and the workspace without them, so that they are taken for nothing else."""
    found, others = {}, {str(choice).partition(":")[0] for role, choice in options.items() if role not in ROLES}
    for role in ROLES:
        choice = options.get(role)
        own = sorted(name for name in workspace.values.keys() - others if is_own(role, name))
        if choice is None and len(own) > 1:
            raise Unclear(Question(f"{' and '.join(own)} could each be the {noun(role)}.", {role: "NAME"}))
        if choice is None and own:
            choice = own[0]
        if choice is not None:
            try:
                found[role] = as_variable(role, *look_up(role, choice, workspace.values))
            except ValueError as error:
                raise Unclear(Question(f"{error}.", {role: "NAME"})) from None
    if BASIS in found and options.get("taps") is not None:
        raise ValueError(f"--taps builds a basis, but {found[BASIS].name} is one already. Leave out one of them.")
    used = {variable.name for variable in found.values()}
    return found, workspace._replace(values={n: value for n, value in workspace.values.items() if n not in used})


def arranged(found: dict[str, Variable], options: Options, sizes: AxisSizes) -> Iterator[tuple[str, np.ndarray, str]]:
    """Each role, its array with the slots first and then as `Problem` takes it, and a note on how it was read."""
    basis, sizes = None, {"M": 0} | dict(sizes)
    if BASIS in found:
        basis, note = _in_our_order(found[BASIS], sizes, _ORDER[BASIS])
        if basis.shape[1] > 1:
            basis = np.broadcast_to(basis, (*basis.shape[:2], sizes["D"], *basis.shape[3:]))
        else:
            basis = basis[:, 0] if basis.shape[2] > 1 else basis[:, 0, 0]
        yield BASIS, basis.conj() if options.get("conjugate") else basis, note
    elif options.get("taps") is not None:
        basis = ofdm_basis(sizes["L"], checked_taps("--taps", np.squeeze(options["taps"]), sizes["L"]))
        if basis is not None:
            yield BASIS, basis[None], f"{BASIS}: that of OFDM with {basis.shape[1]} taps"
    if MEAN in found:
        if not sizes["M"]:
            raise ValueError(
                f"{found[MEAN].name} ({MEAN}) needs Y itself, and not only its covariance: see --received."
            )
        sizes["P"] = 1 if basis is None else basis.shape[-1]
        mean, note = _in_our_order(found[MEAN], sizes, "TBDM" if basis is None else _ORDER[MEAN])
        yield MEAN, mean[:, :, :, 0] if basis is None else mean, note


def _in_our_order(variable: Variable, sizes: AxisSizes, own_order: str) -> tuple[np.ndarray, str]:
    """With all five axes. If the user gave no letters, the axes must be the last ones of `own_order`."""
    role, array = variable.role, variable.array
    letters = variable.axes or own_order[-array.ndim :]
    result = _with_letters(variable, letters, sizes)
    if result is not None:
        return result, f"{role}: {variable.name} ({shape_text(array)}) as {'×'.join(letters)}"
    orders = map("".join, itertools.permutations(_ORDER[role], array.squeeze().ndim))
    fitting = [f"{variable.name}:{each}" for each in orders if _with_letters(variable, each, sizes) is not None]
    known = ", ".join(f"{letter} = {sizes[letter]}" for letter in _ORDER[role] if letter in sizes)
    text = f"{variable.name} ({shape_text(array)}) does not fit as {'×'.join(letters)} for {flag(role)}, with {known}."
    advice = f" These would fit: {', '.join(fitting)}." if fitting else ""
    raise Unclear(Question(text + advice, {role: f"{variable.name}:AXES"}))


def _with_letters(variable: Variable, letters: str, sizes: AxisSizes) -> np.ndarray | None:
    """None if the sizes do not agree. MATLAB drops trailing axes of size 1, and pads vectors with one."""
    role, order, array = variable.role, _ORDER[variable.role], variable.array
    array = array.squeeze() if array.ndim > len(letters) else array
    if array.ndim > len(letters) or len(set(letters) & set(order)) < len(letters):
        return None
    every = letters + "".join(letter for letter in order if letter not in letters)
    array = array.reshape(array.shape + (1,) * (len(order) - array.ndim)).transpose([*map(every.index, order)])
    if np.size(array, 2) == sizes["D"] // sizes["Q"] and "D" in letters:  # One entry for all of a device's columns.
        array = array.repeat(sizes["Q"], axis=2)
    for letter, size in zip(order, array.shape, strict=True):
        if size != sizes.get(letter, size) and not (size == 1 and letter in _MAY_BE_SHARED[role]):
            return None
    return array
