//! `group` lines, which may stand anywhere and mention each other.

use foldhash::HashMap;

use super::text::Line;
use crate::acl::rules::{Mistake, Who, is_group_name};

/// The groups of a file that is being read.
#[derive(Default)]
pub struct Groups {
    pub numbers: HashMap<Vec<u8>, usize>,
    /// By number: the group's first line, and what its lines say.
    definitions: Vec<(usize, Vec<Who>)>,
}

impl Groups {
    /// Gives every group a number, so that a line may use one that is defined further down.
    pub fn declared_in(lines: &[Line<'_>]) -> Self {
        let mut groups = Self::default();
        for line in lines.iter().filter(|line| line.starts_with("group")) {
            if let Some(name) = line.words().get(1).filter(|name| is_group_name(name)) {
                groups.numbers.entry(name.to_vec()).or_insert_with(|| {
                    groups.definitions.push((line.number, Vec::new()));
                    groups.definitions.len() - 1
                });
            }
        }
        groups
    }

    /// Reads a line, and returns what it adds to its group.
    pub fn define(&mut self, words: &[&[u8]]) -> Result<&Who, Mistake> {
        let form = "write group NAME = WHO, with a name of letters, digits, '_', '-' and '.'";
        let Some(number) = words.get(1).and_then(|name| self.numbers.get(*name)) else {
            return Err(Mistake::new(1, "expected the name of the group").hint(form));
        };
        let [_, _, b"=", who @ ..] = words else {
            return Err(Mistake::new(2, "expected '='").hint(form));
        };
        let who = Who::parse(who, 3, &self.numbers)?;
        Ok(self.definitions[*number].1.push_mut(who))
    }

    /// The groups, each after those that it mentions; or the lines of those that depend on a loop.
    pub fn ordered(self) -> Result<Vec<(usize, Who)>, Vec<usize>> {
        let count = self.definitions.len();
        let (mut waiting_for, mut mentioned_by) = (vec![0; count], vec![Vec::new(); count]);
        for (number, (_, parts)) in self.definitions.iter().enumerate() {
            for condition in parts.iter().flat_map(Who::conditions) {
                if let Who::Group(mentioned) = condition {
                    waiting_for[number] += 1;
                    mentioned_by[*mentioned].push(number);
                }
            }
        }
        let mut definitions = self.definitions;
        let mut ready: Vec<_> = (0..count).filter(|n| waiting_for[*n] == 0).collect();
        let mut ordered = Vec::new();
        while let Some(number) = ready.pop() {
            ordered.push((number, Who::Or(std::mem::take(&mut definitions[number].1))));
            for dependent in &mentioned_by[number] {
                waiting_for[*dependent] -= 1;
                ready.extend((waiting_for[*dependent] == 0).then_some(dependent));
            }
        }
        if ordered.len() == count {
            return Ok(ordered);
        }
        let stuck = (0..count).filter(|number| waiting_for[*number] > 0);
        Err(stuck.map(|number| definitions[number].0).collect())
    }
}
