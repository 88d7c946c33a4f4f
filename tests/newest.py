"""The tests that `make test-newest` runs. Each name is a module, or a test in one."""

READING_PROGRAMS = [
    "test_batching.py",
    "test_cache.py",
    "test_error_control.py",
    "test_changed_functions.py",
    "test_hidden_pulses.py",
    "test_host_program.py",
    "test_peaks_across_jumps.py",
    "test_refused_derivatives.py",
    "test_store_identity.py",
    "test_atlas.py::test_code_that_reads_the_threshold_is_not_shared",
    "test_devices.py::test_new_values_trace_nothing",
    "test_output_times.py::test_a_brief_pulse_is_never_stepped_over",
    "test_resume.py::test_a_changed_function_is_a_changed_study",
]
"""Of all that reads jaxprs, bytecode or JAX's settings."""

COMMANDS = {
    "analyze": "test_analysis.py::test_relaxation_makes_waves",
    "atlas": "test_atlas.py::test_the_command_runs_again_from_its_own_study_file",
    "backtest forecast": "test_forecast.py::test_from_the_command_line",
    "compare sobol": "test_scenarios.py::test_the_commands_take_one_file_of_draws",
    "data datasets init studies": "test_cli.py::test_the_commands_that_only_print",
    "demo": "test_cli.py::test_the_demo_says_when_its_series_is_synthetic",
    "fit": "test_fit.py::test_a_study_and_a_file_of_daily_counts_from_the_command_line",
    "optimize": "test_control.py::test_the_reference_control_problem",
    "project": "test_town.py::test_the_town_informs_isere",
    "reproduce": "test_reproduce.py::test_the_main_paper",
    "simulate": "test_cli.py::test_simulate_writes_a_folder_that_runs_again",
    "sweep": "test_resume.py::test_a_killed_command_resumes_and_a_changed_one_is_refused",
    "topology": "test_cluster.py::test_topologies_by_the_command",
}

NEWEST = {*READING_PROGRAMS, *COMMANDS.values()}
