from collections import Counter

from msgspec.structs import replace

from tests.support.facts import NOW, after, submitted
from tests.support.nodes import node
from vulcan.scheduler.board import OFFER_TIMEOUT_S, Board
from vulcan.scheduler.bookmark import Bookmark
from vulcan.scheduler.entry import Entry
from vulcan_events import sandbox
from vulcan_events.node import Node
from vulcan_events.quota import Quota
from vulcan_events.workload import Completed, Result, Started


def board_of(*isolations):
    """Return a board with a waiting workload of each isolation. Their ids count from "1"."""
    board = Board()
    for sequence, isolation in enumerate(isolations, 1):
        workload = replace(after(submitted(isolation=isolation)), id=str(sequence))
        board.place(Entry(workload, sequence, queued_at=sequence))
    return board


def offered(board, nodes, now=0):
    """Return the offers that the board makes, each as the work's id and the node's."""
    return [(entry.work.id, entry.node_id) for entry in board.offers(nodes, now)]


def record(board, workload_id, *facts):
    """Apply facts to a workload on the board."""
    entry = board.entries["workload", "acme", workload_id]
    entry.work = after(*facts, state=entry.work)
    board.place(entry)


def test_the_oldest_work_goes_first_and_only_into_free_slots():
    board = board_of("jail", "gvisor", "jail")
    nodes = [node("jail", "gvisor", slots=2)]
    assert offered(board, nodes) == [("1", "n1"), ("2", "n1")]
    assert offered(board, nodes) == []
    record(board, "1", Started(1, "n1"), Completed(1, Result()))
    assert offered(board, nodes) == [("3", "n1")]


def test_work_that_no_node_can_take_blocks_nothing():
    assert offered(board_of("microvm", "jail"), [node("jail")]) == [("2", "n1")]


def test_work_goes_to_the_node_with_the_most_room():
    nodes = [node("jail", name="small"), node("jail", name="large", slots=3)]
    assert offered(board_of("jail"), nodes) == [("1", "large")]


def test_an_unanswered_offer_is_made_again_but_a_claimed_one_is_not():
    board = board_of("jail", "jail")
    nodes = [node("jail", slots=2)]
    offered(board, nodes)
    record(board, "1", Started(1, "n1"))
    assert offered(board, nodes, now=OFFER_TIMEOUT_S * 2) == [("2", "n1")]


def test_a_new_scheduler_replays_what_is_recent_and_loads_what_is_old():
    board = board_of("jail", "jail")
    record(board, "1", Started(1, "n1"), Completed(1, Result()))
    assert Bookmark.of(board, 9) == Bookmark(1)
    assert Bookmark.of(board, 9000) == Bookmark(9000, ((("workload", "acme", "2"), 2),))
    record(board, "2", Started(1, "n1"), Completed(1, Result()))
    assert Bookmark.of(board, 9) == Bookmark(9)


def queue(board, workload_id, tenant="acme", limits=None, **fields):
    """Put a waiting workload on the board, behind all that is there."""
    workload = replace(after(submitted(**fields)), id=workload_id, tenant=tenant)
    workload = replace(workload, limits=replace(workload.limits, **(limits or {})))
    board.place(Entry(workload, len(board.entries), len(board.entries)))


def finish_all(board):
    """Claim and complete all the work that has been offered."""
    for entry in [entry for entries in board.on_node.values() for entry in entries.values()]:
        entry.work = after(Started(1, entry.node_id), Completed(1, Result()), state=entry.work)
        board.place(entry)


def test_priority_comes_before_age_and_a_time_is_waited_for():
    board = Board()
    queue(board, "old")
    queue(board, "later", priority=10, not_before=NOW)
    queue(board, "urgent", priority=9, limits={"mem_mb": 64})
    nodes = [node("jail", slots=9)]
    before = NOW.timestamp() - 0.1
    assert [name for name, _ in offered(board, nodes, before)] == ["urgent", "old"]
    assert offered(board, nodes, NOW.timestamp()) == [("later", "n1")]


def test_ten_thousand_of_one_tenant_delay_anothers_first_by_one_slots_turn():
    board = Board()
    nodes = [node("jail")]
    for number in range(10_000):
        queue(board, str(number), priority=10)
    offered(board, nodes)
    for name in ("first", "second"):
        queue(board, name, tenant="other", priority=0)
    turns = []
    for _ in range(4):
        finish_all(board)
        turns += [name for name, _ in offered(board, nodes)]
    assert turns == ["first", "1", "second", "2"]


def test_work_fits_by_cpu_and_memory_and_small_work_cannot_starve_large():
    board = Board()
    nodes = [node("jail", slots=9, cpus=4, mem_mb=1024)]
    queue(board, "small")
    queue(board, "wide", limits={"cpus": 4})
    queue(board, "tall", limits={"mem_mb": 1000})
    queue(board, "last")
    turns = []
    for _ in range(4):
        turns.append([name for name, _ in offered(board, nodes)])
        finish_all(board)
    assert turns == [["small"], ["wide"], ["tall"], ["last"]]


def test_a_tenant_at_its_quota_waits_and_holds_up_nobody():
    quotas = {"acme": Quota(running=2), "wide": Quota(cpus=3), "tall": Quota(mem_mb=600)}
    board = Board(lambda tenant: quotas.get(tenant, Quota()))
    nodes = [node("jail", slots=99)]
    for tenant in (*quotas, "free"):
        for number in range(4):
            queue(board, f"{tenant}{number}", tenant=tenant)
    offers_by_tenant = Counter(entry.work.tenant for entry in board.offers(nodes, now=0))
    assert offers_by_tenant == {"acme": 2, "wide": 3, "tall": 2, "free": 4}
    assert board.depth() == 5
    finish_all(board)
    assert len(offered(board, nodes)) == 5


def test_work_above_a_lowered_quota_blocks_nothing_but_work_that_could_fit_is_not_overtaken():
    board = Board(lambda _: Quota(cpus=2))
    nodes = [node("jail", slots=9)]
    for name, cpus in (("never", 3), ("first", 1), ("wide", 2), ("last", 1)):
        queue(board, name, limits={"cpus": cpus})
    assert offered(board, nodes) == [("first", "n1")]
    finish_all(board)
    assert offered(board, nodes) == [("wide", "n1")]


def sandbox_on(node_id, mem_mb):
    limits = replace(submitted().limits, mem_mb=mem_mb)
    return after(sandbox.Created(node_id=node_id, isolation="jail", limits=limits, expires_at=NOW))


def test_a_workload_that_waits_for_a_sandbox_to_end_blocks_nothing():
    board = Board()
    nodes = [node("jail", mem_mb=1024)]
    board.place(Entry(sandbox_on("n1", 512), 1, 1))
    queue(board, "tall", limits={"mem_mb": 1000})
    queue(board, "small")
    assert offered(board, nodes) == [("small", "n1")]


def test_a_reservation_counts_against_the_quota_until_it_lapses():
    board = Board(lambda _: Quota(running=1))
    planned = sandbox_on("n1", 64)
    assert board.reserve(planned, applied=0, now=0) == ""
    assert board.reserve(replace(planned, id="other"), applied=0, now=0) == "1 running"
    queue(board, "waiting")
    assert offered(board, [node("jail")], now=1) == []
    assert offered(board, [node("jail")], now=9) == [("waiting", "n1")]
    assert len(board.entries) == 1


def test_one_tenants_many_sizes_are_looked_at_a_few_at_a_time_and_each_gets_its_turn(monkeypatch):
    board = Board()
    nodes = [node("jail", slots=2, mem_mb=100)]
    first = after(submitted())
    # A thousand sizes that do not fit the node come before one that does.
    for sequence, mem_mb in enumerate([*range(101, 1101), 64], 1):
        work = replace(first, id=str(mem_mb), limits=replace(first.limits, mem_mb=mem_mb))
        board.place(Entry(work, sequence, sequence))
    looked_at = []
    meets = Node.meets

    def counting_meets(self, needs):
        looked_at.append(needs)
        return meets(self, needs)

    monkeypatch.setattr(Node, "meets", counting_meets)
    assert offered(board, nodes) == []
    assert len(looked_at) == 32
    assert [offer for _ in range(32) for offer in offered(board, nodes)] == [("64", "n1")]


def test_waiting_work_is_told_what_it_waits_for():
    board = board_of("jail", "jail", "microvm")
    nodes = [node("jail")]
    offered(board, nodes)
    reasons = [board.waits_for(entry, nodes) for entry in board.entries.values()]
    assert reasons == [
        "the node n1, which has been offered it",
        "room on a node: on n1, all 1 of its workload slots are taken",
        "a node that can run it: none that is up offers python on microvm as it needs",
    ]
