"""The verdict in words, at every length. "Certified" never stands without the ranges it assumes."""

from typing import TYPE_CHECKING, Protocol

from certsync.report.text import Fields, Line, Tone, field_lines

if TYPE_CHECKING:
    from certsync.certificate import Certificate
    from certsync.estimation.diagnostics.fit import ChiSquare

# What a range of angles lies around
ESTIMATE, BEST_STATE = "the estimate", "the best state"
_AT_FIXED = ", at the fixed magnitudes"


class Verdict(Protocol):
    """A `Certificate`, or a method's `Record` in a comparison."""

    @property
    def status(self) -> str: ...
    @property
    def vm_range(self) -> tuple[float, float] | None: ...
    @property
    def angle_range_degree(self) -> float | None: ...


def status_words(status: str) -> str:
    return status.replace("_", " ")


def tone(verdict: Verdict) -> Tone:
    return "good" if verdict.status == "certified" else "doubtful"


def magnitude_range(span: tuple[float, float]) -> str:
    return f"magnitudes from {span[0]:g} to {span[1]:g} per unit"


def ranges(verdict: Verdict, centre: str = ESTIMATE) -> list[str]:
    """What the bound assumes of a state; nothing if it covers all."""
    assumed = []
    if verdict.vm_range:
        assumed.append(magnitude_range(verdict.vm_range))
    if (angle := verdict.angle_range_degree) is not None:
        assumed.append(f"branch angles within {angle:g} degrees of {centre}'s")
    return assumed


def cell(verdict: Verdict) -> str:
    """For a table, which has no room for the ranges themselves."""
    if verdict.status == "certified" and ranges(verdict):
        return "certified on a range"
    return status_words(verdict.status)


def phrase(verdict: Verdict, magnitudes: str, centre: str = ESTIMATE) -> str:
    """For a title or a tally, such as "certified over all states"."""
    if verdict.status != "certified":
        words = status_words(verdict.status)
    elif assumed := ranges(verdict, centre):
        words = f"certified for {' and '.join(assumed)}"
    else:
        return f"certified over {scope(verdict, magnitudes, centre)}"
    return words + _AT_FIXED if magnitudes == "fixed" else words


def scope(verdict: Verdict, magnitudes: str, centre: str = ESTIMATE) -> str:
    """The states that the lower bound covers."""
    if assumed := ranges(verdict, centre):
        states = f"states with {' and '.join(assumed)}"
    else:
        states = "all angles" if magnitudes == "fixed" else "all states"
    return states + _AT_FIXED if magnitudes == "fixed" else states


def headline(verdict: Verdict, magnitudes: str, centre: str = ESTIMATE) -> str:
    if verdict.status == "inconclusive":
        return "Inconclusive: rounding is too coarse to tell whether this state is optimal."
    if verdict.status != "certified":
        return "Not certified: this state is not shown to be the best fit to the meters."
    rivals = "no state"
    if magnitudes == "fixed":
        rivals = "with magnitudes held at their readings, no set of angles"
    claim = "fits the meters better by more than the gap."
    if assumed := ranges(verdict, centre):
        return f"Certified for {' and '.join(assumed)}: {rivals} in that range {claim}"
    return f"Globally optimal, certified: {rivals} {claim}"


def verdict_lines(certificate: "Certificate", magnitudes: str, centre: str) -> list[Line]:
    """The headline, and the reason if there is one."""
    first = Line(headline(certificate, magnitudes, centre), tone(certificate))
    return [first, Line(certificate.reason)] if certificate.reason else [first]


def bound_fields(certificate: "Certificate") -> Fields:
    rigour = ", proved in exact arithmetic for the states covered" if certificate.proved else ""
    return [
        ("objective", f"{certificate.objective:.8g}"),
        ("lower bound", f"{certificate.lower_bound:.8g}{rigour}"),
        ("gap", f"{certificate.gap:.2g} (tolerance {certificate.tolerance:.2g})"),
    ]


def bare_phrase(verdict: Verdict) -> str:
    """As `phrase`, where it is not known whether the problem is a grid's."""
    if verdict.status == "certified" and (assumed := ranges(verdict, BEST_STATE)):
        return f"certified for {' and '.join(assumed)}"
    return status_words(verdict.status)


def in_brief(certificate: "Certificate") -> list[str]:
    """The parts of a repr."""
    figures = [f"objective {certificate.objective:.8g}", f"gap {certificate.gap:.2g}"]
    return [bare_phrase(certificate), *figures, *(["proved"] if certificate.proved else [])]


def certificate_summary(certificate: "Certificate") -> list[Line]:
    """A certificate alone does not know its problem, so this speaks of points, not of meters."""
    assumed = " and ".join(ranges(certificate, BEST_STATE))
    claim = "is better by more than the gap."
    if certificate.status == "inconclusive":
        first = "Inconclusive: rounding is too coarse to tell whether this point is optimal."
    elif not certificate.certified:
        first = "Not certified: this point is not shown to be optimal."
    elif assumed:
        first = f"Certified for {assumed}: no feasible point in that range {claim}"
    else:
        first = f"Globally optimal, certified: no feasible point {claim}"
    fields = bound_fields(certificate)
    if assumed:
        fields.append(("covers", f"states with {assumed}"))
    if certificate.zero_gap:
        fields.append(("zero gap", "yes, but for rounding"))
    if certificate.certified:
        only = "only one among the points covered, up to any common phase"
        fields.append(("optima", only if certificate.unique else "there may be several"))
    reason = [Line(certificate.reason)] if certificate.reason else []
    return [Line(first, tone(certificate)), *reason, *field_lines(fields)]


def fit_words(test: "ChiSquare") -> str:
    """How the chi-square test ended."""
    if test.threshold is None:
        return "not possible"
    return "passed" if test.passed else "FAILED"
