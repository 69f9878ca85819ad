"""Decides from their names what a file's columns or arrays hold. Each meaning is called a role."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from uqflow.core.errors import InputError, nearest_name
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.field import COMPONENTS, COORDINATES, STATISTICS, STDS
from uqflow.piv.measurement import STRESSES

FLAGS = ("chc", "isvalid", "invalid", "flags", "flag", "vectortype", "status", "valid")
"""The names of columns that mark valid vectors. Of several in one file, the first here is used."""
FRAME_UNITS = ("frame", "frames")
_NO_TIME = re.compile(r"[°º]?[ckf]|deg.*|kelvin|celsius|.*pa|n|n.?m")
"""Units in which a column "T" is a temperature, a stress or a torque."""
_SOUNDS_LIKE_STRESS = re.compile(r"reynolds(?!n)|stress|covar|prime2mean|^-?<?[uvw]'?[uvw]'?(?!\w)")
_MEAN = "(mean|avg|ave|average|averaged|bar)"


def _component_patterns(number: int, x: str, u: str) -> dict[str, str]:
    """The patterns for one direction: its coordinate ``x``, its velocity ``u``, and that velocity's
    mean, uncertainty and fluctuation. ``number`` is its index in ParaView's names.
    """
    position, speed = "(pos|position|coord|coordinate)", "(vel|velocity|disp|displacement)"
    velocity = f"({u}|[uv]{x}|{speed}(v?{x}|{u})|({x}|{u}|v{x}){speed})"
    error = "(sigma|unc|uncertainty)"
    rms = "(rms|stdev|stddev|standarddeviation)"
    return {
        x: f"{position}?{x}|{x}{position}|points:{number}",
        u: f"{velocity}|(u|velocity):{number}",
        f"{u}_mean": f"{_MEAN}{velocity}|{velocity}{_MEAN}|<{velocity}>|umean:{number}",
        f"{u}_std": f"({u}|v{x})(std|{error})|{error}({u}|v{x})",
        f"{u}_rms": f"{rms}{velocity}'?|{velocity}(?:'|prime)?{rms}",
    }


def _stress_pattern(stress: str) -> str:
    """``uv`` is also written as u'v', <uv>, Rxy, Reynolds stress XY, Covar (U,V) and so on."""
    a, b = stress[0], stress[1]
    x, y = (COORDINATES[COMPONENTS.index(u)] for u in stress)
    prime = "(?:'|p|prime)?"
    product = f"{a}{prime}{b}{prime}|{b}{prime}{a}{prime}|v{x}'?v{y}'?"
    if a == b:
        product += rf"|{a}(?:'|prime)(\^?2|²)"
    indices = f"({product}|{x}{y}|{y}{x}|{1 + COMPONENTS.index(a)}{1 + COMPONENTS.index(b)})"
    title = "(re|rey|reynolds)(normal|shear)?(stress)?"
    pattern = f"{_MEAN}?<?({product})>?{_MEAN}?|(rs?|{title}r?|cov|covar|covariance)<?{indices}>?"
    return pattern + (f"|var(iance)?({a}|v{x})|({a}|v{x})var(iance)?" if a == b else "")


def _patterns() -> dict[str, re.Pattern[str]]:
    """For each role, a regular expression for the names that programs give it."""
    patterns = {
        "t": "t|time|solutiontime",
        "frame": "frame|frameid|snapshot",
        "mask": "mask|masked",
        "snapshots": "n|count|(n|num|numberof)?(snapshots|samples|vectors)|nvalid",
    }
    for number, (x, u) in enumerate(zip(COORDINATES, COMPONENTS, strict=True)):
        patterns |= _component_patterns(number, x, u)
    for stress in STRESSES:
        patterns |= {stress: _stress_pattern(stress), f"-{stress}": f"-({_stress_pattern(stress)})"}
    patterns |= {name: name for name in FLAGS}
    patterns |= {"vectortype": "vectortype|typevector", "invalid": r"invalid|isnan\??"}
    return {role: re.compile(pattern) for role, pattern in patterns.items()}


_PATTERNS = _patterns()


@lru_cache(maxsize=1024)
def role_of(label: str) -> str | None:
    """The role of a label (``x``, ``u``, ``u_std``, ``uv``, ``t``, a flag…), or None if unknown."""
    name, unit = split_label(label)
    role = next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(name)), None)
    return None if role == "t" and _NO_TIME.fullmatch(unit or "") else role


def names_vectors(labels: Sequence[str]) -> bool:
    return len({"x", "y", "z", "u", "v"} & set(map(role_of, labels))) > 1


def renamed(labels: Sequence[str], names: Sequence[str] | None) -> list[str]:
    """The labels after ``--names``, whose entries are ``ROLE=NAME``. Units are kept.

    A label that would otherwise have had one of those roles loses it.
    """
    new = list(labels)
    for entry in names or ():
        role, _, name = (part.strip() for part in entry.partition("="))
        if not name or (role != "-" and role_of(role) is None):
            raise InputError(
                f"--names '{entry}' is not ROLE=NAME; write it like u=velocity_n, with a role "
                "that --columns takes."
            )
        wanted = split_label(name)[0]
        matches = [n for n, label in enumerate(labels) if split_label(label)[0] == wanted]
        if not matches:
            raise InputError(
                f"--names: nothing is called '{name}'; the nearest is "
                f"'{nearest_name(name, labels)}'."
            )
        rivals = [n for n, label in enumerate(new) if role_of(label) == role_of(role) is not None]
        for n in rivals:
            new[n] = ""
        for n in matches:
            unit = split_label(labels[n])[1] or split_label(role)[1]
            new[n] = role.partition("[")[0].strip() + (f" [{unit}]" if unit else "")
    return new


def assign(labels: Sequence[str], notes: Notes) -> dict[str, int]:
    """Which column holds what: for each role, such as ``u`` or ``uv``, its label's position.

    Labels that name no role are ignored, and only one column of validity flags is kept. An
    uncertainty of the whole vector serves each component that has none, with a warning. Raises
    `InputError` if two labels have an equal claim to one role.
    """
    claims: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        if role := role_of(label):
            claims.setdefault(role, []).append(position)
    speed_std = _take_speed_uncertainty(claims, labels)
    roles = {role: _best_claim(role, positions, labels) for role, positions in claims.items()}
    for flag in [name for name in FLAGS if name in roles][1:]:
        del roles[flag]
    _settle_means(roles, labels, notes)
    lacking = [f"{u}_std" for u in COMPONENTS if u in roles and f"{u}_std" not in roles]
    if speed_std is not None and lacking:
        roles |= dict.fromkeys(lacking, speed_std)
        notes.warn(
            f"'{labels[speed_std]}' is the uncertainty of the whole vector. Each component was "
            "given it, which may be √2 too large (√3 with w); export Uncertainty Vx and Vy."
        )
    return roles


def _take_speed_uncertainty(claims: dict[str, list[int]], labels: Sequence[str]) -> int | None:
    """Remove DaVis' "Uncertainty V", which is the whole vector's, from the claims to ``v_std``.

    It is that of v only beside an "Uncertainty U". Returns its position.
    """

    def called(role: str, pattern: str) -> list[int]:
        return [n for n in claims.get(role, ()) if re.fullmatch(pattern, split_label(labels[n])[0])]

    speed = called("v_std", "unc(ertainty)?v")
    if not speed or (claims.get("u_std") and not called("u_std", ".*vx.*")):
        return None
    claims["v_std"].remove(speed[0])
    if not claims["v_std"]:
        del claims["v_std"]
    return speed[0]


def _best_claim(role: str, positions: list[int], labels: Sequence[str]) -> int:
    """Metres beat pixels or voxels, as some write both. "Vy" beats "V", which is then the speed."""

    def rank(position: int) -> tuple[bool, bool]:
        name, unit = split_label(labels[position])
        names_axis = role not in COORDINATES and re.search("[uv][xyz]", name) is not None
        return unit is not None and not unit.lstrip("(").startswith(("p", "v")), names_axis

    best = [n for n in positions if rank(n) == max(map(rank, positions))]
    if len(best) > 1 and role not in STATISTICS and not role.endswith("_mean"):
        twice = " and ".join(f"'{labels[position]}'" for position in best)
        raise InputError(f"{twice} could each be {role}; choose one with --names or --columns.")
    return best[0]


def _settle_means(roles: dict[str, int], labels: Sequence[str], notes: Notes) -> None:
    """Mean velocities stand in where there are no others. Statistics go with the means only."""
    means = {u: roles.pop(f"{u}_mean") for u in COMPONENTS if f"{u}_mean" in roles}
    has_stresses = any(role.lstrip("-") in STRESSES for role in roles)
    for role in STATISTICS:
        if (means and "u" in roles) or (role == "snapshots" and not has_stresses):
            roles.pop(role, None)
    if "u" not in roles:
        roles |= means
    elif means and has_stresses:
        notes.warn(
            "The file has both velocities and their means. The former were taken, without the "
            "Reynolds stresses; for the means, leave the others out with --names -=NAME."
        )
    unread = [
        label
        for label in labels
        if role_of(label) is None and _SOUNDS_LIKE_STRESS.search(split_label(label)[0])
    ]
    if unread and not {"uv", "-uv"} & set(roles):
        notes.warn(
            f"{', '.join(map(repr, unread[:6]))} may be Reynolds stresses, but were not read. If "
            "they are, say which with --names uu=NAME,uv=NAME,vv=NAME."
        )


def plane_names(
    roles: Collection[str], varying: Collection[str], notes: Notes
) -> Mapping[str, str]:
    """New names for the roles of a plane at constant x or y, so that it lies in x and y.

    ``varying`` are the coordinates that take several values. Empty for any other field.
    """
    if set(varying) not in ({"x", "z"}, {"y", "z"}):
        return {}
    old, new = ("xzyuwv", "xyzuvw") if "x" in varying else ("yzxvwu", "xyzuvw")
    if absent := [u for u in old[3:5] if u not in roles]:
        raise InputError(
            f"the plane lies in {old[0]} and {old[1]}, but the file has no {absent[0]}; name its "
            "two coordinates x and y and the velocities along them u and v, with --names or "
            "--columns."
        )
    notes.facts["Plane"] = (
        f"at constant {old[2]}, so the file's {', '.join(old)} are here {', '.join(new)}"
    )
    letters = str.maketrans(old, new)
    names = {role: role[0].translate(letters) + role[1:] for role in (*old, *STDS)}
    names |= {f"{u}_rms": f"{u.translate(letters)}_rms" for u in COMPONENTS}
    for stress in STRESSES:
        turned = "".join(sorted(stress.translate(letters)))
        names |= {stress: turned, f"-{stress}": f"-{turned}"}
    return names
