"""The mortality models that a run file can name."""

from scenarios.mortality.lee_carter import LeeCarter
from scenarios.mortality.makeham import Makeham, NoMortality
from scenarios.mortality.model import MortalityModel
from scenarios.mortality.ornstein_uhlenbeck import OrnsteinUhlenbeck
from scenarios.mortality.table import LifeTable

MODELS: dict[str, type[MortalityModel]] = {
    "none": NoMortality,
    "makeham": Makeham,
    "table": LifeTable,
    "lee_carter": LeeCarter,
    "ornstein_uhlenbeck": OrnsteinUhlenbeck,
}
