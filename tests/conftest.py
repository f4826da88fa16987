import os
import re

import jax
import matplotlib
import pytest
from hypothesis import settings

import jaxlyap  # noqa: F401  Before the first computation, so that it can configure XLA.

jax.config.update("jax_enable_x64", True)
# The command would keep programs in the user's cache folder.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")

# Nearly all of a test's time is compiling, so the tiers are set by what fits: ten minutes for
# `make test`, and forty for CI. Patterns are searched for in the tests' ids.
TIERS = {
    "slow": [
        r"test_(tangent_space|shear|estimate|hard_flows|noise|switches|large_and_driven)\.py",
        r"test_(experiments|gpu_form|cluster|refine)\.py|test_example|test_other_commands",
        r"another_analysis|test_cli\.py::test_(orbit|uncoupled|names_in|a_small_sweep|a_tidy)",
        r"snippets.*(sweeps|guide)\.md|test_ctrl_c_ends|years_are_refused",
        r"test_store\.py.*(custom_analysis|late_times|rounding_is_no|full_disk)",
        r"test_two_processes",
    ],
    # More cases of a kind that CI already tests.
    "exhaustive": [
        r"test_refine.*(budget|sweep|slope|batch|loops|in_turn|cat_map|logistic|a_jump|tinkerbell)",
        r"test_refine.*(response|second_direction)",
        r"claims_hold.*refining|another_analysis\[(?!orbit|dimension)|other_commands\[estimate",
        r"snippets.*(command|refine|clusters|derivatives|flows)|without_docstrings",
        r"spreads_over_lanes|and_then_a_worker|a_double_well|the_izhikevich_neuron|ftle_of_a_shear",
        r"hides_and_chatter|derivatives_of_a_batch|cycles_of_float32|gpu_form.*test_gradients",
        r"henon_obeys|clock_with_equal|member_noise|under_vmap\[switch|derivative_by_a_delay",
        r"switch_makes\[jerk|over_its_delay|notices_a_hidden_jump\[smooth|too_coarse_for_its",
        r"claims_hold.*(unpictured|shear|network|indicators|derivatives|prescribed|mackey|calib)",
        r"test_autodiff.*(test_flows|return_map|qr_path\[(array|lapack))",
        r"agrees_with_the_exponent\[(?!tent|shift|transient)|take_inputs|from_a_laminar",
        r"notices_a_hidden_jump\[among",
        r"known_kind\[f(?![0-3]-)|short_runs_are|honest_on_regular",
        r"strict_modes_under_vmap\[(?!spectrum|weights|switch|delay|average)",
        r"rossler_per_return|KenCarp4|keeps_every_exponent\[(fixed|controller)",
        r"lorenz63_obeys|ensembles_error|test_lorenz96",
        r"a_matrix_of_noise|sensitivity_of_an_sde|clock_in_a_sweep|switch_makes\[(thermo|chua)",
        r"lorenz63_in_any_units\[\{'|gradient_of_a_hamiltonian|depends_on_when",
        r"claims_hold.*(attractors|tinkerbell|angles|parameter)|shear_is_beaten\[(rk4|4D)",
        r"a_stiff_cycle|hodgkin_huxley|through_diffrax|through_sliding|limit_cycle\[solver",
        r"is_leaked\[rk4|leaked_by_a_closure|in_what_is_left|other_analyses\[sensitivity",
        r"meets_the_tolerance\[(flow|shear)|stays_synchronised\[5|circles_with_shear\[(0-2|100)",
        r"known_kind\[linear|rk4_beyond_three|no_tf32\[switch|noise_and_symmetry",
        r"snippets.*long-runs|on_loopback|mesh\[costly",
        r"after_kill_9|late_times.*False-False|another_process|one_entry_is\[float32",
        r"its_trace\[lambda|other_analyses\[classify|tolerance\[circle|estimate_beside",
        r"test_the_lorenz_circle|qr_path\[scalars|test_averages_(and_rotation|of_flows)",
        r"known_kind\[f[02]-|with_the_exponent\[(tent|shift)|never_misnamed|chaotic_orbits\[tent",
        r"is_leaked\[average|under_grad\[(rk4|arrays)|under_vmap\[delay",
        r"is_beaten\[(diffrax|.D-transient)|many_circles_with_shear|megno_tends|orbit_that_creeps",
        r"write_a_switch\[(floor div|ceil|negative|copysign|root|search)|is_no_switch.*0_[3-5]",
        r"keeps_time\[40|catalogues_switching|return_map_across|goes_on_with_the_same_noise\[sde",
        r"two_torus\[3|short_products.*\[[12]|onto_the_next\[diffrax|in_its_own\[diffrax|units\[6",
        r"claims_hold.*(gyre|neimark)|return_map_of_lorenz63|long_step_on_the",
        r"on_the_coordinates|test_duffing|derived_from_anosov_keeps|sum_rule_at_a_thousand",
        r"test_catalogue\[(Torus|Volume|Strange|Cat|Skinny|Tinker)|match_numpy\[(14-13|4-2)",
        r"cannot_fuse\[(fft|loops)|stable_cycle_in_float32|their_eigenvalues\[[25]",
        r"not_divide_the|as_json_from|skew_tent_map",
        r"recompile\[(numpy|jax|scalar)|mean_divergence\[[HR]|smooth_convergence",
    ],
}


# These run long orbits, or depend on how the compiler rounds. The rest skip LLVM's optimiser, which
# halves their compiling, unless `--optimised` is given.
OPTIMISED = (
    r"test_(reference_values|error_bars|hard_orbits|estimate|shear|classify|averages|experiments"
    r"|setup|sensitivity|public|store|sweep|cluster|lanes|refine)\.py|a_double_well|keeps_its_energy"
)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test as users do")


def pytest_runtest_setup(item):
    is_optimised = item.config.getoption("optimised") or re.search(OPTIMISED, item.nodeid)
    jax.config.update("jax_disable_most_optimizations", not is_optimised)


def pytest_itemcollected(item):
    for tier, patterns in TIERS.items():
        if any(re.search(pattern, item.nodeid) for pattern in patterns):
            item.add_marker(getattr(pytest.mark, tier))
