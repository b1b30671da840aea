//! The programs of `tests/programs/frameworks`.

use std::process::Command;

use crate::support::*;

pub struct Framework {
    pub program: fn() -> Command,
    /// Keys and channels that it uses at its default settings.
    pub usual_names: &'static [&'static str],
    /// Part of what the program says when it finds the other copy's work.
    pub complaint: &'static str,
}

pub const BULLMQ: Framework = Framework {
    program: || node("tests/programs/frameworks/bullmq-flows.cjs"),
    usual_names: &["bull:parts:wait", "bull:orders:bicycle:processed"],
    complaint: "Expected values to be strictly deep-equal",
};

pub const CELERY: Framework = Framework {
    program: || python("tests/programs/frameworks/celery_tasks.py"),
    usual_names: &["celery", "celery-task-meta-task-0", "/0.celery.pidbox"],
    complaint: "found 16, expected 8",
};

pub const DJANGO: Framework = Framework {
    program: || python("tests/programs/frameworks/django_cache.py"),
    usual_names: &[":1:owner"],
    complaint: "AssertionError: found",
};

pub const RQ: Framework = Framework {
    program: || python("tests/programs/frameworks/rq_jobs.py"),
    usual_names: &["rq:queue:default", "rq:failed:default", "rq:workers"],
    complaint: "AssertionError: found",
};

pub const SIDEKIQ: Framework = Framework {
    program: || {
        let mut command = Command::new(tool("bin/ruby"));
        command.env("SIDEKIQ", tool("bin/sidekiq"));
        command.arg(repository("tests/programs/frameworks/sidekiq_jobs.rb"));
        command
    },
    usual_names: &["queue:default", "schedule", "dead", "processes"],
    complaint: r#"found [["blog", 0]"#,
};

pub const SOCKET_IO: Framework = Framework {
    program: || node("tests/programs/frameworks/socket-io-chat.cjs"),
    usual_names: &["socket.io#/#", "socket.io#/#lobby#", "socket.io-request#/#"],
    complaint: "Expected values to be strictly deep-equal",
};
