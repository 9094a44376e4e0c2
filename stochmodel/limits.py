"""Limits on input, set well above real use. docs/format.md lists them."""

FILE_BYTES = 64 * 2**20
NESTING = 100
YAML_NODES = 2_000_000
OUTPUT_TIMES = 1_000_001
GRID_VALUES = 20_000_000  # output times x reported quantities
KEPT_VALUES = 250_000_000  # paths held in memory
RUNS = 10**12
POINTS = 1_000_000  # of a sweep
SWEEP_VALUES = 5_000_000  # points x reported quantities x times
WORKERS = 1024
INDIVIDUALS = 10**7  # alive at once in a run
INDIVIDUAL_STATES = 4 * 10**7  # individuals x attributes
CLASSES = 20_000  # combinations of states that one row or count tells apart
RUNNING_CLOCKS = 5 * 10**7  # individual clocks at once in a run
AXIS = 100_000  # labels
ELEMENTS = 200_000  # of one indexed compartment, transition, event, observable or outcome
PARAMETER_ELEMENTS = 1_000_000
SUM_TERMS = 1_000_000
COUNT = 2**53  # past this, a float no longer holds every whole number

DEFAULT_RUNS = 1000
DEFAULT_MAX_EVENTS = 10**8
DEFAULT_MAX_STATES = 10**7
