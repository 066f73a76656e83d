"""The offline models, by the names that `--model` takes."""

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.fitting.models.base import OfflineModel
from rigtool.fitting.models.early_stopping import EARLY_STOPPING
from rigtool.fitting.models.energy import ENERGY
from rigtool.fitting.models.ln import LN
from rigtool.fitting.models.mid import MID
from rigtool.fitting.models.network import NETWORK
from rigtool.fitting.models.nrc import NRC
from rigtool.fitting.models.spike_triggered import DSTA, RDSTA, STA
from rigtool.fitting.models.stc import STC
from rigtool.fitting.models.subunit import SUBUNIT

BEST = "best"
MODELS: dict[str, OfflineModel] = {
    "sta": STA,
    "dsta": DSTA,
    "rdsta": RDSTA,
    "mid": MID,
    "nrc": NRC,
    "early-stopping": EARLY_STOPPING,
    "ln": LN,
    "stc": STC,
    "network": NETWORK,
    "subunit": SUBUNIT,
    "energy": ENERGY,
}


def parse_model_names(choice: str) -> list[str]:
    """Return the names of the models to try, in the order of `MODELS`.

    `choice` is one name, several joined by commas, or "best" for them all.
    """
    names = [name.strip().lower() for name in choice.split(",")]
    for name in names:
        if name not in (*MODELS, BEST):
            raise RigtoolError(f"There is no model {name!r}. {suggest_name(name, [*MODELS, BEST])}")
    return [name for name in MODELS if name in names or BEST in names]
