"""The largest inputs that distroute accepts. Each is well above real use; docs/files.md lists them."""

from distroute.errors import InputError

FILE_BYTES = 4 * 2**30  # of one file, after decompression
EXPANSION = 200  # the most that a compressed file may grow by...
EXPANSION_FREE_BYTES = 64 * 2**20  # ...once it has passed this size
LINE_BYTES = 4 * 2**20
SETTINGS_BYTES = 16 * 2**20
COLUMNS = 20_000
FREE_CELLS = 20_000_000  # a table may have this many cells however small its file is
POLYNOMIAL_TERMS = 64
ZONES = 1_000_000
MATRIX_CELLS = 400_000_000
NODES = 20_000_000
LINKS = 50_000_000
USERS = 100_000_000  # in a table
SAMPLED_USERS = 10_000_000_000
ROUTES = 50_000_000
ROUTES_PER_PAIR = 10_000
VOLUME = 1e15  # trips of one pair
STATES = 50_000_000


def require_within(count: float, limit: int, what: str, place: str, mend: str = "") -> None:
    """Refuse before anything of that size is built: `require_within(n, USERS, "users", "users.csv")`."""
    if count > limit:
        shown = f"{count:,.0f}" if count < 10**18 else "over 10^18"
        cause = f"{shown} {what} is above the limit of {limit:,}"
        raise InputError(f"{place}: {cause}; {mend or 'check the figure, or use a smaller problem'}")
