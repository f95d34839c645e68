// SPDX-License-Identifier: GPL-2.0

//! Reads Rust source as far as these tests need.

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};
use std::path::Path;
use std::{fmt, fs};

pub struct Source {
    file: String,
    /// Its path from the crate's root.
    pub module: Vec<String>,
    pub text: String,
    pub tokens: Vec<String>,
}

impl Source {
    pub fn new(file: &str, text: &str) -> Self {
        let names = file.trim_end_matches(".rs").split('/').filter(|&name| name != "mod");
        Self {
            file: file.into(),
            module: names.map(String::from).collect(),
            text: text.into(),
            tokens: tokens(text),
        }
    }

    /// Every Rust file at or below `path`, but for those that hold only tests.
    pub fn all_in(root: &Path, path: &str) -> Vec<Self> {
        if path.ends_with("/tests") || path.ends_with("/tests.rs") {
            return Vec::new();
        }
        let Ok(entries) = fs::read_dir(root.join(path)) else {
            let read = || Self::new(path, &fs::read_to_string(root.join(path)).unwrap());
            return path.ends_with(".rs").then(read).into_iter().collect();
        };
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.flat_map(|name| Self::all_in(root, &format!("{path}/{name}"))).collect()
    }

    /// The tokens before its module of tests, if it has one.
    pub fn without_tests(&self) -> &[String] {
        let start = self.tokens.windows(3).position(|it| it == ["mod", "tests", "{"]);
        &self.tokens[..start.unwrap_or(self.tokens.len())]
    }
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.file)
    }
}

/// The names, brackets and punctuation of some source, without its comments and literals.
pub fn tokens(text: &str) -> Vec<String> {
    fn flatten(stream: TokenStream, all: &mut Vec<String>) {
        let mut is_joined = false;
        for tree in stream {
            match &tree {
                TokenTree::Group(group) => {
                    let ends =
                        if group.delimiter() == Delimiter::Brace { ["{", "}"] } else { ["(", ")"] };
                    all.push(ends[0].into());
                    flatten(group.stream(), all);
                    all.push(ends[1].into());
                }
                TokenTree::Punct(it) if is_joined && it.as_char() == ':' => {
                    *all.last_mut().unwrap() += ":"
                }
                TokenTree::Literal(_) => {}
                other => all.push(other.to_string()),
            }
            is_joined = matches!(tree, TokenTree::Punct(it) if it.as_char() == ':' && it.spacing() == Spacing::Joint);
        }
    }
    let mut all = Vec::new();
    flatten(text.parse().unwrap(), &mut all);
    all
}

/// The first name of each path that starts at the crate's root, or climbs up to it.
pub fn paths(source: &Source) -> Vec<String> {
    let (tokens, mut names) = (&source.tokens, Vec::new());
    for (start, token) in tokens.iter().enumerate() {
        let rest = &tokens[start..];
        let climbs = rest.chunks(2).take_while(|it| *it == ["super", "::"]).count();
        let after = match token.as_str() {
            "crate" if rest[1] == "as" => &rest[1..],
            "crate" if rest[1] == "::" => &rest[2..],
            "super" if climbs >= source.module.len() => &rest[2 * climbs..],
            _ => continue,
        };
        names.extend(first_names(after));
    }
    names
}

/// The first name of a path, or of each path in a list.
fn first_names(tokens: &[String]) -> Vec<String> {
    if tokens[0] != "{" {
        return vec![tokens[0].clone()];
    }
    let (mut depth, mut names) = (0, Vec::new());
    for (index, token) in tokens.iter().enumerate() {
        depth += i32::from(token == "{") - i32::from(token == "}");
        if depth == 0 {
            break;
        }
        if depth == 1 && (token == "{" || token == ",") && tokens[index + 1] != "}" {
            names.extend(first_names(&tokens[index + 1..]));
        }
    }
    names
}

/// The types that a file gives methods of their own.
pub fn impl_targets(source: &Source) -> Vec<String> {
    let headers =
        source.text.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "));
    let target = |header: &str| {
        let mut depth = 0;
        let outside_brackets = |it: &char| {
            depth += i32::from(*it == '<') - i32::from(*it == '>');
            depth == 0 && (it.is_alphanumeric() || *it == ' ')
        };
        let words: String = header.chars().filter(outside_brackets).collect();
        words.split_whitespace().nth(1).unwrap().to_owned()
    };
    headers.map(target).collect()
}
