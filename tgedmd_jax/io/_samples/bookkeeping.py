"""The columns in which engines keep their books, and which are therefore no coordinates."""

import re
from collections.abc import Sequence
from typing import Literal

from .sources import Source

# A "bias" is the energy of one, and a "trace" is anything else that only a biased run writes.
# A "record" says nothing of a bias. A "doubtful" column may as well be a variable of the user's.
Role = Literal["bias", "trace", "record", "doubtful"]

_PLUMED: dict[Role, re.Pattern[str]] = {
    "bias": re.compile(r".*\.r?bias"),
    "trace": re.compile(
        r""".+\.(
            rct|work|acc|maxbias|transbias|pace|nlker|nlsteps|force2  # METAD and the restraints
            |zed|neff|nker  # OPES
            |(aver)?grad(rms|max)  # VES
            |sigmaMean|accept(Sigma|Scale|FT)|biasDer|ftilde|igamma|accgamma|wtbias|accscale
            |enescale|anneal  # ISDB
            |.+_(bias|work|cntr|kappa|min|error|coupling|pressure|v?fict|fictNoPBC|(bias|spring)force)
        )([-_]\S*)?""",
        re.VERBOSE,
    ),
}
_HILLS = re.compile(r"sigma_.+|height|biasf|logweight|clock")
_RECORD = re.compile(
    r"Progress \(%\)|Speed \(ns/day\)|Elapsed Time \(s\)|Time Remaining"  # OpenMM
    r"|\d+ ref"  # The centre of a GROMACS pull coordinate.
)
_COLVARS = re.compile(r"(E|W|x0|ref|Grad|ForceConst|fa|ft|Ep|Ek|vr|v|r)_(.+?)(\.\d+)?")
_COLVARS_BIAS = re.compile(
    r"(abf|abmd|alb|harmonic|histogram|linear|metadynamics|opes_metad|reweightamd)[a-z]*\d*"
)
_COLVARS_ROLES: dict[str, Role] = {"E": "bias"}
_COLVARS_ROLES |= dict.fromkeys(("W", "x0", "ref", "Grad", "ForceConst", "fa"), "trace")
_CUT_NAME = 17  # Colvars cuts labels to the width of their column, which leaves at least so much.


def column_roles(source: Source) -> dict[int, Role]:
    """The role of each column that an engine wrote about its own work."""
    names = source.names
    roles = _plumed_roles(names) | _colvars_roles(source.name, names)
    for k, name in enumerate(names):
        if _RECORD.fullmatch(name):
            roles[k] = "record"
    return roles


def _plumed_roles(names: Sequence[str]) -> dict[int, Role]:
    roles: dict[int, Role] = {}
    for k, name in enumerate(names):
        for role, form in _PLUMED.items():
            if form.fullmatch(name):
                roles.setdefault(k, role)
    # No component of a bias is a coordinate, whatever a later version or a plug-in may call it.
    biases = {names[k].partition(".")[0] for k, role in roles.items() if role == "bias"}
    is_hills = "height" in names and ("biasf" in names or "logweight" in names)
    for k, name in enumerate(names):
        label, dot, _ = name.partition(".")
        if (dot and label in biases) or (is_hills and _HILLS.fullmatch(name)):
            roles.setdefault(k, "trace")
    return roles


def _colvars_roles(file: str, names: Sequence[str]) -> dict[int, Role]:
    """Colvars puts a prefix before the name of a variable or a bias. So may users."""
    if names[:1] != ("step",):
        return {}
    found = {k: match for k, name in enumerate(names) if (match := _COLVARS.fullmatch(name))}
    variables = {re.sub(r"\.\d+$", "", name) for name in names}

    def is_variable(name: str) -> bool:
        is_cut = len(name) >= _CUT_NAME
        return name in variables or (is_cut and any(v.startswith(name) for v in variables))

    def is_telling(prefix: str, name: str) -> bool:
        if prefix in ("E", "W"):
            return _COLVARS_BIAS.fullmatch(name) is not None
        return prefix == "ForceConst" or (prefix not in ("v", "r") and is_variable(name))

    is_colvars = re.search(r"colvars[^/]*$|\.traj(\.|$)", file, re.IGNORECASE) or any(
        is_telling(match[1], match[2]) for match in found.values()
    )
    has_centres = any(match[1] == "x0" for match in found.values())
    roles: dict[int, Role] = {}
    for k, match in found.items():
        prefix, name = match[1], match[2]
        if prefix in ("v", "r", "ref") and not is_variable(name):
            continue
        is_work = is_telling("W", name) or has_centres or f"E_{name}" in variables
        is_sure = is_colvars and (prefix != "W" or is_work)
        roles[k] = _COLVARS_ROLES.get(prefix, "record") if is_sure else "doubtful"
    return roles
