"""How large things may be. docs/operations.md lists the same figures."""

SOURCES = 1_000_000
GROUPS = 100_000
CHANNEL_TYPES = 64
INSTANCES = 100_000  # of all types together
CANDIDATES = 4096  # in one assignment
GRANTS_IN_FLIGHT = 2**24  # instances × slots until expiry
TABLE_BYTES = 512 * 2**20  # one cell's index table
NAME_LENGTH = 200
REPORT_LIST = 2**22  # entries in one list of a report
SUBSTITUTIONS = 4096  # in one report
REQUEST_ENTRIES = 2**24  # in all the lists of one request
MESSAGE_BYTES = 64 * 2**20
PACKET_BYTES = 2 * 2**20  # a message on the slot socket
FILE_BYTES = 64 * 2**20  # a cell file or a survey
TRACE_BYTES = 512 * 2**20  # unpacked
GRID_BYTES = 2**30

# Below this the closed forms of the subproblem lose their digits, and no radio could tell it from 0.
SMALLEST_SUCCESS = 1e-6

# The longest sample period or age limit, in slots: 11 days of 1 ms slots.
LONGEST_TIME = 10**9
# Of the time above an age limit. No run could check a smaller share.
SMALLEST_SHARE = 1e-9
# A greater share is no limit, and is most likely an availability.
LARGEST_SHARE = 0.5

# Greater ages count as this one, the last that a float tells from its neighbour.
OLDEST_AGE = 2**53
# A longer skip counts as this one, 35 years of 1 ms slots, so that the cell's clock cannot overflow.
LONGEST_SKIP = 2**40
