-- Sandboxes and services. `sequence` is that of the event that made it, and `recent` a JSON list of those of
-- its latest events. A list without a filter shows it until `listed_until`, in Unix seconds.
CREATE TABLE listings (
    kind TEXT NOT NULL,
    tenant TEXT NOT NULL,
    id TEXT NOT NULL,
    sequence BIGINT NOT NULL,
    status TEXT NOT NULL,
    listed_until BIGINT NOT NULL,
    recent TEXT NOT NULL,
    state TEXT NOT NULL,
    PRIMARY KEY (kind, id, tenant)
);
CREATE INDEX listings_by_status ON listings (kind, status, tenant, sequence);
CREATE INDEX listings_by_time ON listings (kind, tenant, listed_until);
