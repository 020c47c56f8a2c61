from . import gallery
from ._methods import *
from ._solve import *
from ._operators import Operator
from ._tuning import *
