"""Commands of a queue that cannot be started, or whose answer cannot be read."""

import pytest

from popdesign.pipeline.cluster.systems.commands import CommandRunner, Fault, QueueError, xml_in


def test_a_missing_command_is_a_permanent_fault(tmp_path):
    with pytest.raises(QueueError, match="is not found") as refusal:
        CommandRunner({})([str(tmp_path / "absent")])
    assert refusal.value.fault == Fault.PERMANENT


def test_a_command_that_cannot_run_is_named(tmp_path):
    with pytest.raises(QueueError, match="cannot run"):
        CommandRunner({})([str(tmp_path)])


def test_a_garbled_listing_is_not_taken_for_an_empty_one():
    with pytest.raises(QueueError, match="cannot be read"):
        xml_in("<job_info><job_list></job_info>", "job_info")
