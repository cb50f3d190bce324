-- The events that the views were built without, so that a later release can tell whether to build them again.
-- `type` includes the version. The reason `unrecorded` stands for a stretch of the log that was applied by a projector
-- of format 1, which kept no such record.
CREATE TABLE omissions (
    type TEXT NOT NULL,
    reason TEXT NOT NULL,
    first_sequence BIGINT NOT NULL,
    last_sequence BIGINT NOT NULL,
    events BIGINT NOT NULL,
    PRIMARY KEY (type, reason)
);
