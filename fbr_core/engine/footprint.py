"""How much memory training takes at its peak, worked out from the settings before anything is allocated."""

from fbr_core.basics.memory import require_memory
from fbr_core.settings import Settings

# Activations that a pass takes at a time, for each of three streams. On the CPU a layer's arrays should stay in the
# cache. A GPU wants few, large operations, and is limited by memory alone.
CPU_CHUNK_ACTIVATIONS = 65_536
GPU_CHUNK_ACTIVATIONS = 2**22


def points_in_a_pass(width: int, streams: int, on_gpu: bool) -> int:
    activations = GPU_CHUNK_ACTIVATIONS if on_gpu else CPU_CHUNK_ACTIVATIONS
    return max(64, 3 * activations // (width * max(streams, 3)))


def _stored_activations(settings: Settings, points: int, on_gpu: bool) -> int:
    """For the backward pass, each layer keeps its jets before and after the activation, and that one's derivatives."""
    network, streams = settings.network, max(settings.problem.followed_states, 1) + 2
    derivatives = 4 if on_gpu or network.kernels == "torch" else 1
    kept, passing = network.depth * (2 * streams + derivatives), 4 * streams + 4
    points = points if streams == 3 else settings.sampling.interior  # With more, the blocks do not share a pass.
    # The tape of one pass lives on while the next is made.
    at_once = min(points, 2 * points_in_a_pass(network.width, streams, on_gpu))
    return at_once * network.width * (kept + passing)


def training_bytes(settings: Settings, on_gpu: bool = False) -> float:
    loss, sampling, network, states = (
        settings.loss,
        settings.sampling,
        settings.network,
        settings.problem.followed_states,
    )
    size, count = 4 if network.precision == "float32" else 8, network.parameter_count(settings.problem)
    initial = sampling.initial * (network.form == "plain")
    has_sides = not (states and sampling.distribution == "layer")
    # The two FBR terms on the sides mix all their points, so neither can be taken in chunks.
    on_a_side = sampling.lateral if loss.norms == "pairs" else loss.fractional_nodes
    mixed_points = has_sides * 2 * on_a_side * (sampling.drifts if states else 1)
    mixed_rows = [2 * mixed_points * (loss.fbr_lateral > 0), 2.5 * mixed_points * (loss.fbr_slope > 0)]
    points = sampling.interior + 2 * initial + 2 * sampling.lateral * has_sides + 2 * mixed_points
    # The inputs' jets exist twice while a round's points replace the last, and once more while they are built.
    jets = points * (max(states, 1) + 2) * (network.layer_sizes(settings.problem)[0] + 3) * (8 + 2 * size)
    candidates = sampling.interior * (sampling.candidates if sampling.refine else 1) * (states + 2) * 8 * 5
    tape = any(mixed_rows) * 2 * mixed_points * 3 * network.width * network.depth * size
    tape += _stored_activations(settings, points, on_gpu) * size
    if settings.optimiser.method == "adam":
        return jets + candidates + tape + 8 * count * size
    rows = (
        sampling.interior
        + initial * (1 + 2 * (loss.fbr_initial > 0))
        + 2 * sampling.lateral * has_sides
        + sum(mixed_rows)
    )
    # Beside the Jacobian there is a copy of its live rows in the contact form, or one block's rows being mixed.
    spare = max(0.9 * rows * (network.form == "contact"), any(mixed_rows) * (mixed_points + 2 * max(mixed_rows)))
    return jets + candidates + tape + (rows + spare + 2 * count) * count * size


def require_room(settings: Settings, usable: float | None = None) -> None:
    """Raises `InputError` if training would not fit in the main memory, or in the `usable` bytes of a GPU."""
    advice = "use fewer points (the sampling keys) or a smaller network"
    if settings.optimiser.method != "adam":
        advice += ", or optimiser.method=adam, which keeps no Jacobian"
    require_memory(training_bytes(settings, on_gpu=usable is not None), "training with these settings", advice, usable)
