"""The largest problems that are accepted. docs/limits.md gives them to users."""

LARGEST_SIZE = 10_000  # states, measurements or inputs
LARGEST_GRAPH = 200_000  # operations in a traced function, or in its derivative
LARGEST_DEGREE = 100  # of a polynomial whose moments are taken
MOST_MONOMIALS = 1000  # of degree 2 or more, in one function
LARGEST_PROBLEM = 2000  # the optimiser's variables, equalities, and twice its inequalities
MOST_UNKNOWNS = 100  # in a likelihood fit
MOST_DERIVATIVES = 10**8  # entries in one result of km.diff
LARGEST_ORDER = 40  # of either polynomial of an ARFIMA model
LONGEST_HORIZON = 10_000
LARGEST_COUNTER = 2**32  # the random generator's counter gives runs and steps 32 bits each
MOST_THREADS = 4096
