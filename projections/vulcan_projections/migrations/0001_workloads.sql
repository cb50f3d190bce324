-- How far each stream has been applied, and which stream that was.
CREATE TABLE checkpoints (
    stream TEXT PRIMARY KEY,
    stream_id TEXT NOT NULL,
    sequence BIGINT NOT NULL
);

-- `state` is JSON, held as text because jsonb refuses \u0000. `sequence` is that of the first event.
CREATE TABLE workloads (
    sequence BIGINT PRIMARY KEY,
    tenant TEXT NOT NULL,
    id TEXT NOT NULL,
    status TEXT NOT NULL,
    runtime TEXT NOT NULL,
    isolation TEXT NOT NULL,
    state TEXT NOT NULL
);
CREATE UNIQUE INDEX workloads_by_id ON workloads (id, tenant);
CREATE INDEX workloads_by_tenant ON workloads (tenant, sequence);
CREATE INDEX workloads_by_status ON workloads (tenant, status, sequence);
CREATE INDEX workloads_by_runtime ON workloads (tenant, runtime, sequence);
CREATE INDEX workloads_by_isolation ON workloads (tenant, isolation, sequence);

-- `label` is key=value.
CREATE TABLE workload_labels (
    tenant TEXT NOT NULL,
    label TEXT NOT NULL,
    sequence BIGINT NOT NULL,
    PRIMARY KEY (tenant, label, sequence)
);

-- A workload counts once under the label '' and once under each of its own.
CREATE TABLE workload_counts (
    tenant TEXT NOT NULL,
    label TEXT NOT NULL,
    status TEXT NOT NULL,
    runtime TEXT NOT NULL,
    isolation TEXT NOT NULL,
    workloads BIGINT NOT NULL,
    timed BIGINT NOT NULL,
    duration_ms BIGINT NOT NULL,
    PRIMARY KEY (tenant, label, status, runtime, isolation)
);

-- One row for each chunk of the output stream; a row for each line would cost far more than the line.
CREATE TABLE output_chunks (
    tenant TEXT NOT NULL,
    aggregate_id TEXT NOT NULL,
    sequence BIGINT NOT NULL,
    chunk BYTEA NOT NULL,
    PRIMARY KEY (tenant, aggregate_id, sequence)
);
