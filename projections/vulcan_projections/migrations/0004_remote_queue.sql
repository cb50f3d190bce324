-- The workloads that wait for a remote worker. Times are Unix microseconds.
CREATE TABLE remote_queue (
    tenant TEXT NOT NULL,
    id TEXT NOT NULL,
    job_type TEXT NOT NULL,
    priority BIGINT NOT NULL,
    created_us BIGINT NOT NULL,
    due_us BIGINT NOT NULL,
    PRIMARY KEY (tenant, id)
);
CREATE INDEX remote_queue_in_order ON remote_queue (tenant, priority DESC, created_us);
