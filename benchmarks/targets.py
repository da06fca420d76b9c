"""What `decbench solve` has to reach on one core with default settings. docs/records.md gives the sources.

Each case has the figures on record, which one run with seed 0 reached. Its target is those with an allowance, and never
lies behind a peer.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

_HERE = Path(__file__).parent
_EXAMPLES = _HERE.parent / "examples"
PUBLIC_MODELS = _HERE.parents[1] / "shared" / "models" / "dialects"
IMP_MARL_TABLES = PUBLIC_MODELS.parent / "large" / "Dr3031_H08.npz"
_SENSORS = PUBLIC_MODELS.parent / "large" / "sensors-11.ndpomdp"

# The allowance: J may be lower and the bound higher by these fractions, and a proof may take this many times as long.
J_ALLOWANCE = 0.001
BOUND_ALLOWANCE = 0.01
TIME_FACTOR = 2
# Shorter times are mostly noise, so every proof gets at least this many seconds.
MIN_PROOF_SECONDS = 1.0
# An estimated J may fall short by so many standard errors.
ERRORS_ALLOWED = 2


@dataclass(frozen=True)
class Case:
    """Within `seconds`, a value of at least J and a bound of at most `bound`. `others` are figures to compare with.

    If it is `shuffled`, each seed gets the model with its states, actions and observations in another order.
    """

    problem: str
    seconds: float
    J: float
    bound: float
    others: str = ""
    gamma: float | None = None
    horizon: int | None = None
    needs_proof: bool = False
    shuffled: bool = False
    label: str = ""
    max_mib: float = math.inf
    public_file: Path | None = None

    @property
    def name(self) -> str:
        """The problem, without the folder or the file that defines it."""
        return self.label or self.problem.rpartition("/")[2].rpartition(".py:")[2]

    @property
    def target(self) -> str:
        if self.needs_proof:
            return f"proved in {self.seconds:g} s"
        bound = f", bound ≤ {self.bound:.7g}" if self.bound < math.inf else ""
        return f"J ≥ {self.J:.7g}{bound} in {self.seconds:g} s"

    def is_met(self, J: float, bound: float, proved: bool, J_error: float = 0.0) -> bool:
        return self.J <= J + ERRORS_ALLOWED * J_error and bound <= self.bound and (proved or not self.needs_proof)


def _proof(
    problem: str, seconds: float, J: float, others: str = "", gamma: float | None = 1, horizon: int | None = None
) -> Case:
    """A proof that took `seconds`, of a value that is given to seven digits."""
    margin = 2.5e-6 * max(1, abs(J))
    limit = max(TIME_FACTOR * seconds, MIN_PROOF_SECONDS)
    return Case(problem, limit, J - margin, J + margin, others, gamma, horizon, needs_proof=True)


def _interval(
    problem: str,
    seconds: float,
    J: float,
    bound: float,
    others: str = "",
    gamma: float | None = None,
    horizon: int | None = None,
    *,
    peer_J: float = -math.inf,
    peer_bound: float = math.inf,
) -> Case:
    """A value and a bound that were reached in `seconds`. To be ahead of a peer takes `peer_J` and `peer_bound`."""
    least_J = max(J - J_ALLOWANCE * abs(J), peer_J)
    highest_bound = min(bound + BOUND_ALLOWANCE * abs(bound), peer_bound)
    return Case(problem, seconds, least_J, highest_bound, others, gamma, horizon)


def _optimum(problem: str, horizon: int, seconds: float, J: float, rs_maa_seconds: float | None = None) -> Case:
    return _proof(problem, seconds, J, f"RS-MAA*: {rs_maa_seconds} s" if rs_maa_seconds else "", horizon=horizon)


def _long(problem: str, horizon: int, J: float, bound: float, tr_maa: float = math.inf) -> Case:
    others = f"TR-MAA*: ≤ {tr_maa}" if tr_maa < math.inf else ""
    return _interval(problem, 60, J, bound, others, 1, horizon, peer_bound=tr_maa)


def _pomdp(file: str, J: float, bound: float, sarsop_J: float, sarsop_bound: float) -> Case:
    others = f"SARSOP: {sarsop_J} to {sarsop_bound}"
    return _interval(str(PUBLIC_MODELS / file), 20, J, bound, others, peer_J=sarsop_J, peer_bound=sarsop_bound)


def _public(file: str) -> str:
    return str(PUBLIC_MODELS / file)


def _sensing(function: str) -> str:
    return f"{_HERE / 'sensing.py'}:{function}"


def _many(problem: str, seconds: float, J: float, bound: float = math.inf, others: str = "") -> Case:
    return Case(problem, seconds, J, bound, others, max_mib=2048)


def _structure(arguments: str, seconds: float, J: float) -> Case:
    case = _many(f"{_EXAMPLES}/imp_marl.py:structure:file={IMP_MARL_TABLES},{arguments}", seconds, J)
    return replace(case, label=f"structure:{arguments}", public_file=IMP_MARL_TABLES)


_NETWORK = _many(f"{_EXAMPLES}/sensor_network.py:network:file={_SENSORS}", 60, 1440, 1852.3)
_GRIDSMALL = _interval("gridsmall", 30, 6.999671, 7.026133, "Mealy NLP: 6.13", 0.9)
_BOX_PUSHING = _interval("boxpushing", 120, 224.8358, 224.8460, "PAYNT: 224.683", 0.9, peer_J=224.6889)
_MAINTENANCE = _interval("maintenance:k=2", 60, -144.8918, -127.1846, "SARSOP: ≤ -113.19")
_TIGER_10 = _optimum("tiger", 10, 1.6, 15.18438, 45)

TABLES = {
    "infinite": [
        _proof("recycling", 0.1, 31.929134, "FB-HSVI: 31.929", 0.9),
        _interval("grid3x3", 30, 5.819875, 5.826908, "PAYNT: 5.816", 0.9, peer_J=5.8196),
        _GRIDSMALL,
        _proof("broadcast", 3.6, 9.2710129, "FB-HSVI: 9.271", 0.9),
        _interval("tiger", 5, 13.44855, 13.45267, "FB-HSVI: 13.448", 0.9, peer_J=13.4485),
        _BOX_PUSHING,
        _proof("mars", 31.2, 26.950364, "FB-HSVI: 26.94", 0.9),
        # The bound proves that no policy has FB-HSVI's published value, so that value is no target.
        _interval("wireless", 120, -150.7606, -145.7103, "FB-HSVI: -140.37, above the bound", 0.99),
        _MAINTENANCE,
        _interval("maintenance:k=4", 60, -756.5284, -748.4147, "SARSOP: ≤ -727.36"),
    ],
    "teams": [
        _proof("bidding:cards=8", 1.8, 5.0625, "JPS: 5.00"),
        _interval("bidding:cards=16", 20, 10.75, 11.06251, "JPS: 10.56"),
        _proof("openspiel:tiny_bridge_2p(abstracted=true)", 3.0, 2647 / 126),
        _interval("openspiel:tiny_bridge_2p", 60, 21.01785, 21.09127),
        _proof(f"{_HERE / 'trade_comm.py'}:TradeComm:items=10", 10.8, 1, gamma=None),
        _proof("switch:agents=3", 1.2, 540 / 729),
        _interval("switch:agents=4", 60, 0.7763900, 0.7806016),
        _interval("switch:agents=5", 60, 0.6206809, 0.7879073),
        _optimum("firegraph:agents=3", 5, 3.1, -7.880401),
        _long("gridsmall", 100, 83.24782, 83.51156),
    ],
    "optima": [
        _optimum("tiger", 9, 0.3, 15.572437, 13),
        _TIGER_10,
        _optimum("tiger", 13, 33.7, 20.375193),
        _optimum("broadcast", 50, 0.0, 45.501604, 12),
        _optimum("broadcast", 100, 0.2, 90.760423),
        _optimum("broadcast", 5000, 98.5, 4524.911),
        _optimum("recycling", 20, 0.0, 62.633136, 4.3),
        _optimum("recycling", 70, 0.4, 216.47929),
        _optimum("recycling", 2000, 37.6, 6154.9408),
        _optimum("gridsmall", 5, 0.1, 2.9704961, 15),
        _optimum("gridsmall", 6, 0.2, 3.7171682),
        _optimum("gridsmall", 8, 4.1, 5.2540964),
        _optimum("grid3x3", 5, 0.1, 0.895656, 3),
        _optimum("grid3x3", 6, 0.2, 1.4929871, 16),
        _optimum("grid3x3", 8, 38.7, 2.9697808),
        _optimum("boxpushing", 4, 0.0, 98.593613, 12),
        _optimum("boxpushing", 6, 0.8, 120.67527),
        _optimum("mars", 6, 0.0, 18.623165, 6.8),
        _optimum("mars", 10, 7.0, 26.319206),
        _optimum("mars", 11, 0.7, 31.304195),
        _optimum("firefighting", 5, 0.1, -7.0698741, 18),
        _optimum("firefighting", 6, 0.3, -7.1755911),
        _optimum("firefighting", 1000, 2.2, -7.1755911),
        _optimum("wireless", 4, 0.3, -4.2530261, 2.4),
        _optimum("wireless", 5, 2.9, -6.0306374),
        _optimum("firegraph:agents=3", 4, 0.4, -7.4725677),
    ],
    "long": [
        _long("tiger", 20, 32.98051, 34.09223, 65.4),
        _long("tiger", 100, 170.9087, 176.8795, 440.4),
        _long("gridsmall", 10, 6.832457, 6.860519, 7.811),
        _long("gridsmall", 20, 14.92091, 14.94449, 17.55),
        _long("grid3x3", 10, 4.684640, 4.691988, 4.737),
        _long("grid3x3", 20, 14.36634, 14.38683, 14.495),
        _long("grid3x3", 100, 94.35158, 94.37289),
        _long("boxpushing", 10, 224.2898, 224.3591, 228.49),
        _long("boxpushing", 20, 474.9692, 476.5926, 481.17),
        _long("boxpushing", 100, 2433.506, 2438.106, 2484.9),
        _long("mars", 20, 52.44062, 52.53920, 54.78),
        _long("mars", 100, 260.1507, 265.7416, 287.5),
        _long("wireless", 10, -14.90686, -14.83224),
        _long("wireless", 20, -32.49642, -31.73210, -31.51),
        _long("wireless", 100, -156.7055, -151.7782, -142.84),
    ],
    "sensing": [
        _proof(_public("RockSample_4_4.pomdp.gz"), 0.4, 17.924499, "SARSOP: 17.9245 to 17.9245", None),
        _proof(_public("heavenhell_3.pomdp.gz"), 0.2, 6.2079148, "SARSOP: 6.2079 to 6.2089", None),
        _proof(_public("4x3.95.pomdp"), 0.1, 1.8898799, "SARSOP: 1.88988 to 1.89085", None),
        _pomdp("network.pomdp", 293.1852, 293.1861, 293.185, 293.535),
        _pomdp("hallway.pomdp", 1.009634, 1.125525, 0.9831, 1.2105),
        _pomdp("tag-avoid.pomdp.gz", -6.011548, -3.771759, -6.317, -1.58),
        _proof(_sensing("RockSample_5_5"), 6.7, 19.236914, "SARSOP: 19.24", None),
        _interval(_sensing("RockSample_7_8"), 20, 21.63888, 24.07430),
        _interval(_sensing("RockSample_4_4_and_tiger"), 60, 37.29586, 39.53567, "optimum: 37.296"),
    ],
    "many": [
        _structure("n=10,k=9", 30, -50.7),
        _structure("n=100,k=95", 120, -181),
        _structure("n=50,k=48,campaign=true", 120, -151.5),
        replace(_NETWORK, label="network of 11 sensors", public_file=_SENSORS),
        _many("firegraph:agents=100", 60, -94, -50),
        _many("firegraph:agents=1000", 120, -898, -500),
        _many("aloha:agents=100", 60, -415.3, others="optimum: -415.2096"),
        _many("channel:agents=6", 60, -50, others="taking turns: -49.93 ± 0.06"),
        _many("channel:agents=20", 60, -94, others="taking turns: -105.5 ± 0.5"),
    ],
    "shuffled": [
        replace(case, others="", shuffled=True) for case in (_MAINTENANCE, _GRIDSMALL, _BOX_PUSHING, _TIGER_10)
    ],
}
