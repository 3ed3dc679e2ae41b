"""What a shape, selector or split of your own may implement, and the records that they exchange."""

from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape.selection._splits import Folds
from jaxshape.shapes.protocols._along_L import AlongL, Solver
from jaxshape.shapes.protocols._designs import Adaptive, SizeLimited
from jaxshape.shapes.protocols._landscape import Choice, Landscape, Trial
from jaxshape.shapes.protocols._penalised import Penalised
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Rows
from jaxshape.shapes.protocols._term import Term
from jaxshape.shapes.protocols._vector_L import Descent, Entry, VectorL

__all__ = [
    "Adaptive",
    "AlongL",
    "Choice",
    "Descent",
    "Entry",
    "Folds",
    "Landscape",
    "Noise",
    "Penalised",
    "Rows",
    "SelfTuning",
    "SizeLimited",
    "Solver",
    "Term",
    "Trial",
    "VectorL",
]
