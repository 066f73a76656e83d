"""What the name of a column or an array says that it holds."""

import re
from enum import IntEnum


class Kind(IntEnum):
    """What a name stands for. The keys come first, in the order in which they are joined."""

    PROBE = 0
    SHANK = 1
    CHANNEL = 2
    UNIT = 3
    SORT_CODE = 4
    TRIAL = 5
    TIME = 6
    MEASURE = 7
    UNKNOWN = 8

    @property
    def is_key(self) -> bool:
        """Whether it is part of what identifies a unit."""
        return self <= Kind.SORT_CODE


TIME = r"^(spike|frame|edge|event)?[ _.-]?(times?|timestamps?|onsets?|samples?|t|ts)(?![a-z])"
"""A pattern for the start of a heading of times, in lower case."""
COUNTS = r"^(spike|n)?[ _]?counts?$|^n[ _]?spikes$"
"""A pattern for the heading of a column of counts, in lower case."""
UNIT_OF_TIME = r"^[(\[]?(s|sec|seconds|ms|milliseconds|us)[)\]]?$"

# These match a whole name, in lower case and without separators.
_NUMBER = "s?(ids?|names?|numbers?|nums?|nos?|nr|#)?"
_INDEX = "s?(index|indices|idx|inds?|labels?|codes?)"
_WHOLE_NAMES = {
    Kind.PROBE: f"(spikes?)?(probe|headstage|device)({_NUMBER}|{_INDEX})",
    Kind.SHANK: f"(spikes?)?(shank|(channel|electrode)group)({_NUMBER}|{_INDEX})",
    Kind.CHANNEL: f"(spikes?)?(channel|chan|ch|electrode|elec|tetrode|tt|site)({_NUMBER}|{_INDEX})",
    Kind.UNIT: f"(spikes?)?(unit|cluster|neuron|cell){_NUMBER}|id",
    Kind.SORT_CODE: (
        f"(spikes?)?(unit|cluster|neuron|cell){_INDEX}|sort(ed)?(id|code|unit)s?|clu(st)?(ids?)?"
        "|ids|[cu]ids"
    ),
    Kind.TRIAL: (
        "(spike|stim)?(trial|sweep|repeat|repetition|rep|run|block|epoch|episode|segment|session"
        f"|recording|condition|cond)({_NUMBER}|{_INDEX}|(start|onset)s?(times?)?s?)"
    ),
}
# A name with one of these words is that of something measured or noted, and never of a key.
_MEASURE_WORD = re.compile(
    r"amp\w*|\w*wave\w*|wfs?|wvf?s?|snippets?|(depth|height|width|peak|trough|valley)s?|energy"
    r"|pc[as]?|feat\w*|fet|snr|isis?|qual\w*|scores?|rating|confidence|prob|probability|isolation"
    r"|contam\w*|good|valid|artifact|artefact|burst|rms|std|sd|thresh\w*|gain|volt\w*|[um]v|um"
    r"|comments?|notes?|description|[xyz]|[xy]?pos|positions?|[xy]?coords?|cent(re|er)s?|frames?"
    r"|bins?|phase|speed|pupil|stim\w*|images?|ori|orientations?|directions?|contrasts?|lfp"
    r"|rates?|fs|sr|hz|fps|freq\w*|dt|duration|size|shape|dims?|grid|screen|resolution|lags?"
    r"|counts?|nspikes|date|seed|version|totals?|latenc(y|ies)|ages?|diameters?|eccentricity"
)
# A measure with one of these words may be that of the unit, and so the same for all its spikes.
_WORD_OF_UNIT = re.compile(
    r"depths?|um|[xyz]|[xy]?pos|positions?|[xy]?coords?|cent(re|er)s?"
    r"|ids?|class(es)?|labels?|types?|groups?|codes?|numbers?|names?"
)
# These are of single spikes, however few values they have.
_WORD_OF_SPIKE = re.compile(
    r"amp\w*|[um]v|(height|width|peak|trough|comment|note)s?|energy|pc[as]?|isis?"
    r"|good|valid|artifact|artefact|burst"
)
_WORD_OF_EVENT = re.compile(
    r"start|stop|strobed?|events?|trig(ger)?s?|v?sync|markers?|rewards?|licks?|flips?|ttls?"
)
# Unless it ends like this, as peak_channel and waveform_cluster do.
_ENDS_AS_KEY = re.compile(r"\b(channel|chan|ch|electrode|unit|cluster|neuron|cell)s?( ids?)?$")
_TOTAL = re.compile(r"(grand|row|column)?(totals?|sum)(spikes|counts?)?|mean|average")


def words_of(name: str) -> list[str]:
    """Return the words of a name such as spikeAmps or "Peak (uV)", in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())


def squeezed(name: str) -> str:
    """Return a name in lower case, without its group, spaces or punctuation."""
    return re.sub(r"[ _.:-]", "", name.rpartition("/")[2].lower())


def kind_of(name: str) -> Kind:
    """Return what a name stands for, as far as the name alone tells."""
    for kind, pattern in _WHOLE_NAMES.items():
        if re.fullmatch(pattern, squeezed(name)):
            return kind
    words = words_of(name)
    if re.search(TIME, name.lower()) or {"time", "times", "timestamp", "timestamps"} & set(words):
        return Kind.TIME
    if not _ENDS_AS_KEY.search(" ".join(words)) and any(map(_MEASURE_WORD.fullmatch, words)):
        return Kind.MEASURE
    return Kind.UNKNOWN


def names_unit_measure(name: str) -> bool:
    """Return whether a measure's name is like "depth" or "wave_class", which describe a unit."""
    return any(map(_WORD_OF_UNIT.fullmatch, words_of(name)))


def names_spike_measure(name: str) -> bool:
    """Return whether a name is like "amplitude" or "in_burst", which vary within a unit."""
    return any(map(_WORD_OF_SPIKE.fullmatch, words_of(name)))


def names_events(name: str) -> bool:
    """Return whether a name is like "Strobed" or "Event001", whose times are no unit's."""
    return any(map(_WORD_OF_EVENT.fullmatch, words_of(name))) or squeezed(name) == "allfile"


def is_total(name: str) -> bool:
    """Return whether a row, a column or an array is named as a summary of the others."""
    return bool(_TOTAL.fullmatch(squeezed(name)))


def is_heading(cell: str) -> bool:
    """Return whether a cell is surely a heading of times or of units, and not part of a title."""
    name = re.sub(r"\s*[(\[].*", "", cell)
    is_time = re.search(TIME, name.lower()) and not re.search(r"[\s\d]", name)
    return bool(is_time) or kind_of(name).is_key


def stem_of(name: str) -> str:
    """Return what comes before a name's first digit, which cell1 and cell2b have in common."""
    return re.split(r"\d", name, maxsplit=1)[0]
