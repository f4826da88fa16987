"""This is a catalogue of maps and flows.

Each is an Equinox module whose fields are its parameters and whose `x0` is a default start. A flow
that is given straight to an analysis takes RK4 steps, with its own `.dt` and `.substeps`, which
suit parameters near the defaults. For adaptive steps, or another `dt`, pass it to `jaxlyap.flow`.
"""

from ._dissipative import DiscreteLorenz, Henon, Logistic, SkewTent, StrangeNonchaotic, Tinkerbell
from ._flows import Chua, DoubleGyre, Duffing, HenonHeiles, Izhikevich, Lorenz63, Rossler
from ._large import CoupledMapLattice, Lorenz96, MackeyGlass
from ._toral import Cat, DerivedFromAnosov, SkinnyBaker, Standard, Torus, VolumePreserving

__all__ = [
    "Cat",
    "Chua",
    "CoupledMapLattice",
    "DerivedFromAnosov",
    "DiscreteLorenz",
    "DoubleGyre",
    "Duffing",
    "Henon",
    "HenonHeiles",
    "Izhikevich",
    "Logistic",
    "Lorenz63",
    "Lorenz96",
    "MackeyGlass",
    "Rossler",
    "SkewTent",
    "SkinnyBaker",
    "Standard",
    "StrangeNonchaotic",
    "Tinkerbell",
    "Torus",
    "VolumePreserving",
]
