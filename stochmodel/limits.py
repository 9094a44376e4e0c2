"""Limits on input and on work, set well above real use. docs/limits.md lists each one by its name here."""

# Files and expressions
FILE_BYTES = 64 * 2**20
FILE_LINES = 10_000_000
TABLE_SIDE = 2_000_000  # rows, or cells in a row
NESTING = 100
YAML_NODES = 2_000_000
WRITTEN_OUT = 200_000_000  # characters, with every alias, index and sum written out
ERRORS = 100  # after which checking stops
CHOOSE_FACTORS = 100_000  # choose(n, k) multiplies min(k, n - k) factors, and is undefined past this many
COUNT = 2**53  # past this, a float no longer holds every whole number
LAW_ATOMS = 1_000_000  # possible values of a count that serves as a duration

# SBML. libsbml recurses, and overflows its stack on more. Programs write a long sum as nested pairs.
XML_NESTING = 1000
SBML_CHAIN = 5000
SBML_TERMS = 1_000_000  # of one formula, with functions and definitions written out

# Groups
AXIS = 100_000  # labels
ELEMENTS = 200_000  # of one indexed compartment, transition, event, observable or outcome
PARAMETER_ELEMENTS = 1_000_000
MODEL_ELEMENTS = 3_000_000  # of all indexed names together
SUM_TERMS = 1_000_000  # of one sum, over all the elements that it serves
MODEL_SUM_TERMS = 2_000_000

# Chains and individuals
CHAIN_ENTRIES = 300_000_000  # states x (moves + 1)
INDIVIDUALS = 10**7  # alive at once in a run
INDIVIDUAL_STATES = 4 * 10**7  # individuals x attributes
CLASSES = 20_000  # combinations of states that one row or count tells apart

# Runs and their output
RUNS = 10**12
WORKERS = 1024
OUTPUT_TIMES = 1_000_001
GRID_VALUES = 20_000_000  # output times x reported quantities
KEPT_VALUES = 250_000_000  # paths held in memory
POINTS = 1_000_000  # of a sweep
SWEEP_VALUES = 5_000_000  # points x reported quantities x times
RUNNING_CLOCKS = 5 * 10**7  # individual clocks at once in a run
EVENTS_AT_ONCE = 1000  # interventions at one time

# Analysis
MOVES = 120_000_000  # between the states
STATE_CELLS = 200_000_000  # states x compartments
PAIRED_STATES = 3000  # for a table of all pairs
TABLE_CELLS = 20_000_000  # of one dense section
CONFIGURATIONS = 1500  # of a closed population of individuals
ELAPSED_TIMES = 5  # that its renewal equations follow at once
IDLE_STEPS = 2_000  # with t and no last time, after which runs that do not end are given up
EQUILIBRIUM_COMPARTMENTS = 3000

DEFAULT_RUNS = 1000
DEFAULT_MAX_EVENTS = 10**8
DEFAULT_MAX_STATES = 10**7
