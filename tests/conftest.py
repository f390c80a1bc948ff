import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.outside import share_wine_prefix
from tests.support.reference import held_to_the_reference  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Tests run side by side, and threads in small solves only fight each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


# Whole jobs, the benchmark and the FMU runtime start many processes. Of them, only these are quick.
SLOW_FOLDERS = {"system", "benchmarks", "fmu_tools"}
QUICK_FILES = {"test_archive", "test_releases", "test_shard", "test_stored_formats", "test_text"}
# Together these would take a quarter of the time that the quick set has.
SLOW_TESTS = {
    "test_errors_stay_bounded_over_forty_swings",
    "test_the_bound_holds_at_every_steady_state",
    "test_a_cpp_program_with_a_small_stack_runs_ten_thousand_agents",
    "test_samples_of_random_agents_at_random_scales_are_sound",
    "test_the_advice_names_the_size_and_following_it_helps",
    "test_damaged_files_are_read_or_refused",
    "test_each_bad_workbook_is_refused_with_its_cause",
    "test_each_form_gives_the_clean_scenario",
    "test_each_refusal_names_its_row_and_cause",
    "test_the_least_compensation_gives_a_stable_certified_loop",
    "test_a_design_promises_nothing_for_other_gains",
    "test_libcosim_flies_the_archive_as_the_c_flies_the_true_equations",
    "test_ssp_refuses_an_element_of_an_array_by_name",
    "test_without_a_compiler_the_numbers_are_the_same_to_the_last_bit",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        folder = item.path.relative_to(Path(__file__).parent).parts[0]
        is_quick = folder not in SLOW_FOLDERS or item.path.stem in QUICK_FILES
        if is_quick and item.name.partition("[")[0] not in SLOW_TESTS:
            item.add_marker("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache():
    """Keep the tests' FMUs and measurements out of the user's cache."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("PASSIVENET_CACHE", folder)
        share_wine_prefix(folder)
        yield folder
