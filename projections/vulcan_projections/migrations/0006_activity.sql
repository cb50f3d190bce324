-- What began and ended in each minute since 1970. `wait_ms` is the sum over those that started.
CREATE TABLE activity (
    tenant TEXT NOT NULL,
    minute BIGINT NOT NULL,
    started BIGINT NOT NULL,
    wait_ms BIGINT NOT NULL,
    completed BIGINT NOT NULL,
    failed BIGINT NOT NULL,
    killed BIGINT NOT NULL,
    PRIMARY KEY (tenant, minute)
);
