"""The limits on the sizes of cells, messages and files, and on extreme values. docs/operations.md lists them too."""

# Each of these is the most that is accepted.
SOURCES = 1_000_000
GROUPS = 100_000
CHANNEL_TYPES = 64
INSTANCES = 100_000  # of all types together
CANDIDATES = 4096  # in one assignment
GRANTS_IN_FLIGHT = 2**24  # instances × slots until expiry
TABLE_BYTES = 512 * 2**20  # one cell's index table
NAME_LENGTH = 200  # characters
REPORT_LIST = 2**22  # entries in one list of a report
SUBSTITUTIONS = 4096  # in one report
REQUEST_ENTRIES = 2**24  # in all the lists of one request
MESSAGE_BYTES = 64 * 2**20  # a gRPC message
PACKET_BYTES = 2 * 2**20  # a message on the slot socket
FILE_BYTES = 64 * 2**20  # a cell file or a survey
TRACE_BYTES = 512 * 2**20  # a K7 trace, unpacked
GRID_BYTES = 2**30  # a precomputed index grid

# The least success probability above 0. Below it the solver's closed forms lose precision, and no radio could tell the
# probability from 0.
SMALLEST_SUCCESS = 1e-6

# The longest sample period or age limit, in slots: 11 days of 1 ms slots.
LONGEST_TIME = 10**9
# The least share of time above an age limit that may be asked for. No run could check a smaller share.
SMALLEST_SHARE = 1e-9
# The greatest such share. A greater one is most likely an availability given by mistake.
LARGEST_SHARE = 0.5

# Slots. A greater age is clamped to this one, up to which a float64 holds every whole number.
OLDEST_AGE = 2**53
# Slots. A longer jump between two reports' slot numbers is clamped to this one, which is 35 years of 1 ms slots, so
# that the cell's clock cannot overflow.
LONGEST_SKIP = 2**40
