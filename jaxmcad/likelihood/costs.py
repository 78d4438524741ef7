"""Which form of each computation is the cheapest, from the sizes alone. `docs/speed.md` has the reasoning."""

_LARGEST_TABLE = 400e6  # bytes
_LARGEST_INVERSE = 2500  # rows


def table_bytes(stations: int, devices: int, length: int) -> int:
    """The size of the table of every s_n s_nᴴ, or 0 if it would not pay or is too large to keep."""
    size = 8 * devices * length**2
    pays = stations * (0.27 + 7 / length) > 1 + 0.14 * stations
    return size if pays and size <= _LARGEST_TABLE else 0


def works_in_span(length: int, columns: int) -> bool:
    """Projecting onto the span of the columns costs about as much as one evaluation on all symbols."""
    return length > columns


def builds_hessian_matrix(devices: int, length: int) -> bool:
    """Forming costs 8 L F² operations at each station, and applying costs 8 L² F in each of several slower passes."""
    return devices <= 12 * length


def builds_hessian_with_mean(devices: int, length: int, antennas: int) -> bool:
    """Forming costs 4 (L + M) F² operations at each station, and applying costs 16 L M F in each pass."""
    return devices * (length + antennas) <= 24 * length * antennas


def working_size(devices: int) -> int:
    """A little over the share of devices that usually end inside the box, in whole SIMD registers."""
    return min(devices, max(128, devices // 3 // 16 * 16))


def halves_working_set(stations: int, devices: int) -> bool:
    """Whether a step on half of the working set is worth compiling. With several stations, few problems fit into it."""
    return stations == 1 and working_size(devices) >= 256


def working_sizes(devices: int) -> list[int]:
    """The working sets among which expectation propagation chooses. Its work grows as their cubes."""
    usual = working_size(devices)
    sizes = {min(usual, max(128, usual // share // 16 * 16)) for share in (4, 2, 1)}
    return sorted(sizes | {devices} if devices <= _LARGEST_INVERSE else sizes)
