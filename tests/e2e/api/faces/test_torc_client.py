"""Every operation of the published Torc client, with its effect."""

import functools

import pytest
from torc import openapi_client as t
from torc.api import make_api

from tests.support.workflows import TORC

OPERATIONS = {
    name
    for group in vars(t.api).values()
    if isinstance(group, type)
    for name in vars(group)
    if not name.startswith("_") and not name.endswith(("_with_http_info", "_without_preload_content"))
}
NOW = "2026-01-02T03:04:05Z"
RESULT = {"run_id": 0, "compute_node_id": 1, "completion_time": NOW, "exec_time_minutes": 0.5}
NODE = {"hostname": "h", "pid": 1, "start_time": NOW, "compute_node_type": "local"}
NODE |= {"num_cpus": 2, "memory_gb": 4, "num_gpus": 0, "num_nodes": 1}


class Api:
    """The client, with a workflow of its own, and a note of what was called."""

    def __init__(self, url):
        self._api = make_api(url + TORC)
        self.called = set()
        self.id = self.create_workflow(t.WorkflowModel(name="first", user="ann")).id

    def __getattr__(self, name):
        self.called.add(name)
        return getattr(self._api, name)

    def job(self, name, **fields):
        return self.create_job(t.JobModel(workflow_id=self.id, name=name, command="true", **fields)).id

    def file(self, name):
        return self.create_file(t.FileModel(workflow_id=self.id, name=name, path=f"/data/{name}")).id

    def finish(self, job_id, code=0):
        status = t.JobStatus("failed" if code else "completed")
        result = t.ResultModel(workflow_id=self.id, job_id=job_id, return_code=code, status=status, **RESULT)
        return self.complete_job(job_id, status, 0, result).status

    def statuses(self):
        return [each.status.value for each in self.list_jobs(self.id).items]


def refused(status, call, *arguments):
    with pytest.raises(t.ApiException) as raised:
        call(*arguments)
    assert raised.value.status == status, raised.value.body
    return raised.value.body


def names(page):
    return [each.name for each in page.items]


def each_plain_record_is_created_read_updated_and_deleted(api):
    job = api.job("a")
    scheduled = {"scheduler_id": 7, "scheduler_config_id": 1, "scheduler_type": "slurm", "status": "pending"}
    result = RESULT | {"job_id": job, "return_code": 0, "status": "completed"}
    entity = {"entity_id": "#a", "entity_type": "File", "metadata": "{}"}
    kinds = [
        ("compute_node", t.ComputeNodeModel, NODE, {"hostname": "other"}),
        ("file", t.FileModel, {"name": "f", "path": "/a", "st_mtime": 1.5}, {"path": "/b"}),
        ("local_scheduler", t.LocalSchedulerModel, {"memory": "2g", "num_cpus": 2}, {"num_cpus": 3}),
        ("resource_requirements", t.ResourceRequirementsModel, {"name": "r", "runtime": "PT2H"}, {"memory": "2g"}),
        ("result", t.ResultModel, result, {"return_code": 3}),
        ("ro_crate_entity", t.RoCrateEntityModel, entity, {"entity_type": "Dataset"}),
        ("scheduled_compute_node", t.ScheduledComputeNodesModel, scheduled, {"status": "active"}),
        ("slurm_scheduler", t.SlurmSchedulerModel, {"account": "a", "nodes": 1, "walltime": "1:00"}, {"nodes": 2}),
        ("user_data", t.UserDataModel, {"name": "d", "data": {"k": [1, None]}}, {"data": {"k": 2}}),
        ("job", t.JobModel, {"name": "b", "command": "true", "priority": 2}, {"command": "false"}),
    ]
    plurals = {
        "resource_requirements": "resource_requirements",
        "ro_crate_entity": "ro_crate_entities",
        "user_data": "user_data",
    }
    for kind, model, fields, change in kinds:
        plural = plurals.get(kind, f"{kind}s")
        create, get, update = (getattr(api, f"{verb}_{kind}") for verb in ("create", "get", "update"))
        listed = functools.partial(getattr(api, f"list_{plural}"), api.id)
        made = create(model(workflow_id=api.id, **fields))
        assert fields.items() <= made.to_dict().items(), kind
        assert get(made.id) == made == listed().items[-1]
        update(made.id, made.model_copy(update=change))
        assert (fields | change).items() <= get(made.id).to_dict().items(), kind
        getattr(api, f"delete_{kind.removesuffix('s')}")(made.id)
        assert "not found" in refused(404, get, made.id)
        create(model(workflow_id=api.id, **fields))
        getattr(api, "delete_all_user_data" if kind == "user_data" else f"delete_{plural}")(api.id)
        assert listed().total_count == 0, kind


def events_are_filtered_updated_and_deleted(api):
    notes = [
        api.create_event(t.EventModel(workflow_id=api.id, timestamp=n, data={"category": f"c{n}"})) for n in (1, 2)
    ]
    assert api.list_events(api.id, category="c1").items == notes[:1]
    assert api.list_events(api.id, after_timestamp=1).items == notes[1:]
    api.update_event(notes[0].id, {"changed": True})
    assert api.get_event(notes[0].id).data == {"changed": True}
    api.delete_event(notes[0].id)
    assert api.list_events(api.id).items == notes[1:]
    api.delete_events(api.id)
    assert api.list_events(api.id).items == []


def slurm_stats_are_listed_by_job(api):
    stats = t.SlurmStatsModel(workflow_id=api.id, job_id=api.job("a"), run_id=0, attempt_id=1, max_rss_bytes=2**40)
    assert [api.create_slurm_stats(stats)] == api.list_slurm_stats(api.id, job_id=stats.job_id).items


def the_names_of_remote_workers_are_noted_once(api):
    api.create_remote_workers(api.id, ["ann@one:22", "two", "two"])
    assert api.delete_remote_worker(api.id, "ann@one:22").worker == "ann@one:22"
    assert [each.worker for each in api.list_remote_workers(api.id)] == ["two"]


def the_server_describes_itself(api):
    assert api.ping().status == "ok"
    assert api.get_version().api_version == "0.12.0"
    assert api.reload_auth().user_count == 0


def rename(api, **fields):
    """Give the workflow a name that no other has, and return it."""
    name = f"named-{api.id}"
    api.update_workflow(api.id, t.WorkflowModel(name=name, user="ann", **fields))
    return name


def a_workflows_fields_are_updated_and_filter_the_list(api):
    name = rename(api, description="about", use_pending_failed=True)
    assert api.get_workflow(api.id).description == "about"
    assert names(api.list_workflows(name=name, user="ann")) == [name]


def a_workflows_status_archives_it_and_fences_an_earlier_run(api):
    name = rename(api)
    assert api.get_workflow_status(api.id).run_id == 0
    api.update_workflow_status(api.id, t.WorkflowStatusModel(run_id=1, is_canceled=False, is_archived=True))
    assert api.get_workflow_status(api.id).run_id == 1
    assert names(api.list_workflows(name=name, is_archived=False)) == []
    job = api.job("a")
    api.initialize_jobs(api.id)
    assert "run_id" in refused(422, api.finish, job)


def a_reset_undoes_a_cancellation(api):
    api.job("a")
    api.initialize_jobs(api.id)
    api.cancel_workflow(api.id)
    assert api.is_workflow_complete(api.id).is_canceled is True
    assert api.statuses() == ["canceled"]
    api.reset_workflow_status(api.id)
    assert api.get_workflow_status(api.id).is_canceled is False
    assert api.statuses() == ["uninitialized"]


def a_deleted_workflow_is_gone_with_its_jobs(api):
    name = rename(api)
    job = api.job("a")
    assert api.delete_workflow(api.id).name == name
    assert refused(404, api.get_workflow, api.id)
    assert names(api.list_workflows(name=name)) == []
    assert refused(404, api.get_job, job)


class Chain:
    """Four jobs in a row, joined by a file, by user data and by name."""

    def __init__(self, api):
        self.source = api.file("source")
        self.middle = api.file("middle")
        self.first = api.job("first", input_file_ids=[self.source], output_file_ids=[self.middle])
        self.second = api.job("second", input_file_ids=[self.middle])
        self.third = api.job("third")
        data = t.UserDataModel(workflow_id=api.id, name="d")
        self.data = api.create_user_data(data, producer_job_id=self.second, consumer_job_id=self.third)
        last = t.JobModel(workflow_id=api.id, name="last", command="true", depends_on_job_ids=[self.third])
        [created] = api.create_jobs(t.JobsModel(jobs=[last])).jobs
        self.last = created.id
        self.ids = [self.first, self.second, self.third, self.last]


def initialized_chain(api):
    chain = Chain(api)
    api.initialize_jobs(api.id)
    return chain


def initializing_makes_jobs_ready_or_blocked(api):
    chain = Chain(api)
    assert api.list_job_ids(api.id).job_ids == chain.ids
    assert api.is_workflow_uninitialized(api.id).is_uninitialized
    api.initialize_jobs(api.id)
    assert api.statuses() == ["ready", "blocked", "blocked", "blocked"]


def relations_follow_from_files_and_user_data(api):
    chain = initialized_chain(api)
    edges = [(each.depends_on_job_name, each.job_name) for each in api.list_job_dependencies(api.id).items]
    assert edges == [("first", "second"), ("second", "third"), ("third", "last")]
    uses = [(each.producer_job_name, each.consumer_job_name) for each in api.list_job_file_relationships(api.id).items]
    assert uses == [(None, "first"), ("first", "second")]
    [use] = api.list_job_user_data_relationships(api.id).items
    assert (use.producer_job_id, use.consumer_job_id) == (chain.second, chain.third)
    assert api.list_required_existing_files(api.id).files == [chain.source]


def lists_are_filtered_by_relations(api):
    chain = initialized_chain(api)
    readers = api.list_jobs(api.id, needs_file_id=chain.middle)
    assert names(readers) == names(api.list_jobs(api.id, upstream_job_id=chain.first))
    written = api.list_files(api.id, produced_by_job_id=chain.first)
    assert names(written) == names(api.list_files(api.id, is_output=True))


def a_job_is_claimed_started_and_completed(api):
    chain = initialized_chain(api)
    assert [each.id for each in api.claim_next_jobs(api.id, limit=5).jobs] == [chain.first]
    assert api.start_job(chain.first, 0, 9).status == "running"
    assert names(api.list_jobs(api.id, active_compute_node_id=9)) == ["first"]
    assert api.finish(chain.first) == "completed"
    assert api.finish(chain.second) == "completed"
    assert api.list_missing_user_data(api.id).user_data == [chain.data.id]


def a_failure_cancels_what_follows_until_it_is_reset(api):
    chain = initialized_chain(api)
    api.finish(chain.first)
    api.finish(chain.second)
    api.finish(chain.third, code=1)
    assert api.statuses()[2:] == ["failed", "canceled"]
    assert api.is_workflow_complete(api.id).is_complete is True
    assert [each.job_id for each in api.list_results(api.id, return_code=1).items] == [chain.third]
    assert api.reset_job_status(api.id, failed_only=True).updated_count == 2
    api.initialize_jobs(api.id, only_uninitialized=True)
    assert api.manage_status_change(chain.third, t.JobStatus.RUNNING, 0).status == "running"
    assert api.retry_job(chain.third, 0, 1).attempt_id == 2
    assert api.statuses()[2] == "ready"
    assert api.finish(chain.third) == "completed"
    assert api.finish(chain.last) == "completed"
    assert api.process_changed_job_inputs(api.id).reinitialized_jobs == []


def changed_user_data_makes_its_readers_run_again(api):
    chain = initialized_chain(api)
    for job_id in chain.ids:
        api.finish(job_id)
    api.update_user_data(chain.data.id, chain.data.model_copy(update={"data": {"new": 1}}))
    assert api.process_changed_job_inputs(api.id, dry_run=True).reinitialized_jobs == ["third", "last"]
    assert set(api.statuses()) == {"completed"}
    api.process_changed_job_inputs(api.id)
    assert api.statuses() == ["completed", "completed", "ready", "blocked"]


def a_claim_by_resources_takes_what_fits(api):
    for name, cpus, memory, runtime in (("big", 8, "16g", "PT2H"), ("small", 1, "512m", "PT30M")):
        needs = t.ResourceRequirementsModel(
            workflow_id=api.id, name=name, num_cpus=cpus, memory=memory, runtime=runtime
        )
        api.job(name, resource_requirements_id=api.create_resource_requirements(needs).id)
    api.initialize_jobs(api.id)
    needed = api.get_ready_job_requirements(api.id)
    assert (needed.num_jobs, needed.num_cpus, needed.memory_gb, needed.max_runtime) == (2, 9, 16.5, "PT2H")
    free = t.ComputeNodesResources(num_cpus=16, memory_gb=64, num_gpus=0, num_nodes=1, time_limit="PT1H")
    assert [each.name for each in api.claim_jobs_based_on_resources(api.id, 10, free).jobs] == ["small"]


def a_failure_handler_retries_a_job_and_can_be_deleted(api):
    rules = '[{"exit_codes": [7], "max_retries": 1, "recovery_script": "mend"}]'
    handler = api.create_failure_handler(t.FailureHandlerModel(workflow_id=api.id, name="h", rules=rules))
    assert api.list_failure_handlers(api.id).items == [api.get_failure_handler(handler.id)]
    job = api.job("a", failure_handler_id=handler.id)
    api.initialize_jobs(api.id)
    api.claim_next_jobs(api.id)
    assert api.finish(job, code=7) == "ready"
    assert api.finish(job, code=7) == "failed"
    api.delete_failure_handler(handler.id)
    assert api.get_job(job).failure_handler_id is None


def actions_become_due_and_are_claimed(api):
    def add(trigger, **fields):
        model = t.WorkflowActionModel(
            workflow_id=api.id, trigger_type=trigger, action_type="run_commands", action_config={"a": 1}, **fields
        )
        return api.create_workflow_action(api.id, model).id

    def pending(**filters):
        return [each.id for each in api.get_pending_actions(api.id, **filters)]

    job = api.job("a")
    claim = t.ClaimActionRequest(compute_node_id=4)
    start = add("on_workflow_start")
    always = add("on_worker_start", persistent=True)
    after = add("on_jobs_complete", job_ids=[job])
    end = add("on_workflow_complete")
    assert pending() == []
    api.initialize_jobs(api.id)
    assert pending() == [start, always]
    assert pending(trigger_type=["on_worker_start"]) == [always]
    for action_id in (start, always, always):
        assert api.claim_action(api.id, action_id, claim).success is True
    assert "already" in refused(409, api.claim_action, api.id, start, claim)
    api.finish(job)
    assert pending() == [always, after, end]
    assert api.is_workflow_complete(api.id).needs_to_run_completion_script is True
    assert [each.executed_by for each in api.get_workflow_actions(api.id) if each.executed] == [4]


def a_workflow_is_shared_with_a_group_and_its_members(api):
    user = f"user-{api.id}"
    group = api.create_access_group(t.AccessGroupModel(name=f"group-{api.id}", description="d"))
    assert api.get_access_group(group.id) == group == api.list_access_groups().items[-1]
    member = api.add_user_to_group(
        group.id, t.UserGroupMembershipModel(group_id=group.id, user_name=user, role="member")
    )
    assert api.list_group_members(group.id).items == [member]
    assert api.list_user_groups(user).items == [group]
    api.add_workflow_to_group(api.id, group.id)
    assert api.list_workflow_groups(api.id).items == [group]
    assert api.check_workflow_access(api.id, user).has_access is True
    api.remove_workflow_from_group(api.id, group.id)
    api.remove_user_from_group(group.id, user)
    assert api.list_workflow_groups(api.id).items == api.list_user_groups(user).items == []
    api.delete_access_group(group.id)
    assert refused(404, api.get_access_group, group.id)


SCENARIOS = [
    each_plain_record_is_created_read_updated_and_deleted,
    events_are_filtered_updated_and_deleted,
    slurm_stats_are_listed_by_job,
    the_names_of_remote_workers_are_noted_once,
    the_server_describes_itself,
    a_workflows_fields_are_updated_and_filter_the_list,
    a_workflows_status_archives_it_and_fences_an_earlier_run,
    a_reset_undoes_a_cancellation,
    a_deleted_workflow_is_gone_with_its_jobs,
    initializing_makes_jobs_ready_or_blocked,
    relations_follow_from_files_and_user_data,
    lists_are_filtered_by_relations,
    a_job_is_claimed_started_and_completed,
    a_failure_cancels_what_follows_until_it_is_reset,
    changed_user_data_makes_its_readers_run_again,
    a_claim_by_resources_takes_what_fits,
    a_failure_handler_retries_a_job_and_can_be_deleted,
    actions_become_due_and_are_claimed,
    a_workflow_is_shared_with_a_group_and_its_members,
]


@functools.cache
def called_by(scenario, url):
    """Play a scenario, once for both tests, and return the operations that it called."""
    api = Api(url)
    scenario(api)
    return api.called


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_clients_operations_have_their_effects(server, scenario):
    assert called_by(scenario, server.url) <= OPERATIONS


def test_no_operation_is_left_out(server):
    assert len(OPERATIONS) == 122
    assert OPERATIONS.difference(*(called_by(each, server.url) for each in SCENARIOS)) == set()
