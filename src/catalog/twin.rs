//! The form of a blocking pop that cannot block.

/// A command that does what a blocking one does when it need not wait.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Twin {
    pub name: &'static str,
    pub form: TwinForm,
}

/// How a twin's request and reply differ.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TwinForm {
    /// It takes only the first key, and its reply lacks that. The timeout comes last.
    FirstKey,
    /// It only lacks the timeout.
    TimeoutFirst,
    TimeoutLast,
}

pub(super) fn of(name: &str) -> Option<Twin> {
    let (name, form) = match name {
        "blpop" => ("LPOP", TwinForm::FirstKey),
        "brpop" => ("RPOP", TwinForm::FirstKey),
        "bzpopmin" => ("ZPOPMIN", TwinForm::FirstKey),
        "bzpopmax" => ("ZPOPMAX", TwinForm::FirstKey),
        "blmpop" => ("LMPOP", TwinForm::TimeoutFirst),
        "bzmpop" => ("ZMPOP", TwinForm::TimeoutFirst),
        "blmove" => ("LMOVE", TwinForm::TimeoutLast),
        "brpoplpush" => ("RPOPLPUSH", TwinForm::TimeoutLast),
        _ => return None,
    };
    Some(Twin { name, form })
}
