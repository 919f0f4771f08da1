"""Limits on input, so that a wrong or damaged file is refused before it exhausts the machine.

The largest MATPOWER case, case_SyntheticUSA, has 23 MB and 82,000 buses.
"""

MAX_FILE_BYTES = 512 << 20
MAX_LINE_BYTES = 32 << 20  # in a table or an .m file
MAX_JSON_VALUES = 40_000_000  # JSON may be one line; a net with meters has about 100 values a bus
MAX_BUSES = 2_000_000

# A CGMES model, in all its files. ENTSO-E's RealGrid has 87 MB, and its zip expands 22 times.
MAX_MODEL_BYTES = 1 << 30
MAX_MODEL_FILES = 1000
MAX_ZIP_RATIO = 200
MAX_ZIP_DEPTH = 2

# The code in a case file
MAX_NESTING = 32  # brackets, signs, blocks and struct fields inside one another
MAX_TOKENS = 3_000_000  # outside plain rows of numbers and plain lists of names
MAX_CASE_DEPTH = 5  # cases that load other cases
MAX_ARRAY = 5_000_000  # numbers in one array, plus one per character of the case
MAX_WORK = 100_000_000  # numbers computed in all, plus WORK_PER_CHARACTER
WORK_PER_CHARACTER = 20
WORK_PER_LOOP_STEP = 250  # what an operation in a loop counts for, however small its operands
