from vbdr import bounds, datasets
from vbdr.data import Data
from vbdr.engine.fit import fit
from vbdr.engine.state import Result, State, Status
from vbdr.engine.verbs import elbo, init, minibatch_step, predict, responsibilities, step
from vbdr.experts.normal_gamma import NormalGammaExperts
from vbdr.gates.dirichlet import DirichletGate
from vbdr.gates.softmax import SoftmaxGate
from vbdr.models.mixture import MixtureOfExperts
