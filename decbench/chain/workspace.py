"""The arrays that the kernels work in, for one model, one discount and one set of node counts."""

from typing import Literal

import numba
import numpy as np

from decbench.chain import block_sparse, column_major, matrix_free
from decbench.chain.operators import ChainArrays, Matrix, PolicyArrays, build_once
from decbench.chain.packing import Packing
from decbench.chain.structure import offsets, once_per_model, read_only
from decbench.compiled.machine import buffer
from decbench.model.decpomdp import DecPOMDP
from decbench.util import limits

Representation = Literal["block-sparse", "column-major", "matrix-free"]

# Past either size, blocks do not fit a cache, and P is never formed unless an algorithm needs it.
_MAX_BLOCK_PAIRS = 20_000
_MAX_BLOCK_BYTES = 48 * 2**20
_CHAIN_VECTORS = 6  # the arrays of the size of F in `ChainArrays`


class Workspace:
    """Allocates and holds a chain's `arrays`.

    Parameters
    ----------
    model : DecPOMDP
    packing : Packing
    gamma : float
    representation : str, optional
        The default is the fastest for these sizes.
    threads : int, default 1
    reward : ndarray, optional
        The rewards [x, a]. The default is the paper's r̄, which is scaled to [0, 1].

    Raises
    ------
    LimitError
        If the arrays would pass the memory limit.
    """

    def __init__(
        self,
        model: DecPOMDP,
        packing: Packing,
        gamma: float,
        *,
        representation: Representation | None = None,
        threads: int = 1,
        reward: np.ndarray | None = None,
    ) -> None:
        self.model = model
        self.packing = packing
        self.reward_range = float(np.ptp(model.R))
        threads = min(threads, numba.config.NUMBA_NUM_THREADS)
        check_memory(workspace_bytes(model, packing, representation, threads), model, packing)
        policy, matrix = _lay_out(model, packing, representation or _fastest(model, packing, threads), threads)
        size = model.states * packing.width
        self.arrays = ChainArrays(
            matrix=matrix,
            policy=policy,
            gamma=gamma,
            width=packing.width,
            start=read_only(model.start),
            reward=read_only(_scaled_reward(model) if reward is None else reward),
            p0=buffer(size),
            r=buffer(size),
            F=buffer(size),
            V=buffer(size),
            F_step=buffer(size),
            V_step=buffer(size),
            stop=np.zeros(1, np.uint8),
        )

    def build(self, theta: np.ndarray) -> None:
        """Compute p0, r and P for this policy."""
        self.arrays.policy.theta[:] = theta
        build_once(self.arrays)

    def put(self, frequency: np.ndarray, value: np.ndarray) -> None:
        """Set F and V from arrays without padding."""
        states = self.model.states
        joint_nodes = self.packing.joint_nodes
        for source, target in ((frequency, self.arrays.F), (value, self.arrays.V)):
            padded = target.reshape(states, -1)
            padded[:, :joint_nodes] = np.reshape(source, (states, joint_nodes))
            padded[:, joint_nodes:] = 0

    def unpadded(self, vector: np.ndarray) -> np.ndarray:
        """Return a copy of an array like F, in the shape (states, joint nodes)."""
        return vector.reshape(self.model.states, -1)[:, : self.packing.joint_nodes].copy()

    def vectors(self, count: int) -> np.ndarray:
        """Return more arrays like F, as the rows of one. They take no memory until they are written."""
        return buffer(count * len(self.arrays.F)).reshape(count, -1)


def workspace_bytes(
    model: DecPOMDP,
    packing: Packing,
    representation: Representation | None = None,
    threads: int = 1,
    *,
    more_vectors: int = 0,
    is_first: bool = True,
) -> float:
    """Estimate the memory of a workspace with `more_vectors` arrays like F. Only a model's first has to make tables."""
    vector_rows = (_CHAIN_VECTORS + more_vectors) * model.states
    joint_rows = (2 + 2 * model.agents) * model.joint_actions
    common = 8 * (packing.width * (vector_rows + joint_rows) + 4 * packing.size)
    if common > 1e30:  # This is beyond any machine, and the rest might be beyond a float.
        return common
    representation = representation or _fastest(model, packing, threads)
    if representation == "block-sparse":
        return common + block_sparse.cost(model, packing).bytes
    if representation == "matrix-free":
        return common + matrix_free.cost(model, packing, threads).bytes
    interleaved = 16 * threads * model.states * packing.width
    tables = column_major.table_bytes(model) if is_first else 0
    return common + interleaved + tables


def check_memory(needed: float, model: DecPOMDP, packing: Packing, advice: str = "Or use fewer nodes.") -> None:
    """Raise a LimitError if these bytes pass the memory limit."""
    nodes = ",".join(map(str, packing.nodes)) if len(packing.nodes) <= 6 else f"up to {max(packing.nodes)}"
    limits.MEMORY.check(needed, f"{model.name} with {nodes} nodes needs about", advice)


@once_per_model
def _scaled_reward(model: DecPOMDP) -> np.ndarray:
    """r̄[x, a] of equation (4). Equal rewards make it 0/0. Every policy is then optimal, and r̄ = 0 leaves it alone."""
    return np.ascontiguousarray((model.R - model.R.min()) / (np.ptp(model.R) or 1))


def _fastest(model: DecPOMDP, packing: Packing, threads: int) -> Representation:
    if model.states * packing.width > _MAX_BLOCK_PAIRS:
        return "column-major" if column_major.suits(model, packing) else "matrix-free"
    blocks = block_sparse.cost(model, packing)
    if blocks.bytes <= _MAX_BLOCK_BYTES and blocks.cycles <= matrix_free.cost(model, packing, threads).cycles:
        return "block-sparse"
    return "matrix-free"


def _lay_out(
    model: DecPOMDP, packing: Packing, representation: Representation, threads: int
) -> tuple[PolicyArrays, Matrix]:
    if representation == "matrix-free":
        policy = _policy_arrays(packing, lambda_places=np.zeros((model.agents, 0), np.int64))
        return policy, matrix_free.lay_out(model, packing, policy.theta, policy.joint, threads)
    layout = block_sparse if representation == "block-sparse" else column_major
    policy = _policy_arrays(packing, layout.lambda_places(model, packing))
    lam = policy.joint[: policy.pi_first]
    d_lam = policy.d_joint[: policy.pi_first]
    if representation == "block-sparse":
        return policy, block_sparse.lay_out(model, packing, lam, d_lam)
    return policy, column_major.lay_out(model, packing, lam, d_lam, threads)


def _policy_arrays(packing: Packing, lambda_places: np.ndarray) -> PolicyArrays:
    action_places = packing.action_places().reshape(len(packing.nodes), -1)
    places = np.hstack([lambda_places, action_places, packing.initial_places()])
    joint_size = places.shape[1]
    return PolicyArrays(
        theta=buffer(packing.size),
        row_first=offsets(packing.row_first()),
        counts=buffer(packing.size),
        places=offsets(places).reshape(places.shape),
        joint=buffer(joint_size),
        d_joint=buffer(joint_size),
        pi_first=lambda_places.shape[1],
        nu_first=joint_size - packing.width,
    )
