-- Each workflow's header, as JSON; NULL once it is deleted. Its jobs and records are folded from the log on use.
CREATE TABLE workflows (
    id BIGINT PRIMARY KEY,
    tenant TEXT NOT NULL,
    created_at TEXT NOT NULL,
    header TEXT
);
CREATE INDEX workflows_by_tenant ON workflows (tenant, id);
