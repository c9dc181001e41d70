"""Tests whose subject is another, but whose data rightly draw a warning about Wald tests."""

import pytest

EXPECTED = {
    "test_every_released_format_opens_whole": "Too few clusters",
    "test_saved_files_name_no_private_module_and_no_pandas": "Too few clusters",
    "test_remove_data": "Too few clusters",
    "test_negative_eigenvalues_are_floored": "Too few clusters",
    "test_empty_and_collinear_columns_are_dropped": "Because of an interaction",
}


def pytest_collection_modifyitems(items):
    for item in items:
        if message := EXPECTED.get(getattr(item, "originalname", None)):
            item.add_marker(pytest.mark.filterwarnings(f"ignore:{message}"))
