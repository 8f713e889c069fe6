//! Rewrites a pattern from the syntax of Python's `re` into that of Rust's engines.

use std::fmt::Write;
use std::iter::Peekable;
use std::str::Chars;

enum Token {
    Open(String),
    /// Captures only where a back-reference can need it.
    OpenCapture,
    Close,
    Or,
    Repeat(String),
    /// The end of the text, or just before a final newline.
    Dollar,
    /// `\b` or `\B` under the ASCII flag.
    AsciiBoundary {
        negated: bool,
    },
    Atom(String),
}

#[derive(Default)]
pub(super) struct Translation {
    tokens: Vec<Token>,
    /// It has look-around, a back-reference or the like.
    pub backtracks: bool,
    pub has_word_boundary: bool,
    pub names_disputed_characters: bool,
}

impl Translation {
    pub fn linear(&self) -> String {
        self.render("(?:", r"(?:\n?\z)", [r"(?-u:\b)", r"(?-u:\B)"])
    }

    pub fn exact(&self) -> String {
        const BOUNDARY: &str = "(?:(?<=[0-9A-Za-z_])(?![0-9A-Za-z_])|(?<![0-9A-Za-z_])(?=[0-9A-Za-z_]))";
        self.render("(", r"(?=\n?\z)", [BOUNDARY, &format!("(?!{BOUNDARY})")])
    }

    fn render(&self, capture: &str, dollar: &str, [boundary, no_boundary]: [&str; 2]) -> String {
        let pieces = self.tokens.iter().map(|token| match token {
            Token::Open(text) | Token::Repeat(text) | Token::Atom(text) => text,
            Token::OpenCapture => capture,
            Token::Close => ")",
            Token::Or => "|",
            Token::Dollar => dollar,
            Token::AsciiBoundary { negated: false } => boundary,
            Token::AsciiBoundary { negated: true } => no_boundary,
        });
        pieces.collect()
    }

    /// Whether a look-around can run on to the end of the text from many places. The engine counts
    /// each such run as one step, so the step limit does not bound it.
    pub fn rescans(&self, is_anchored: bool) -> bool {
        let is_wide = |token: &Token| match token {
            Token::Atom(atom) => atom == "." || atom == r"\D" || atom.contains("[^"),
            other => matches!(other, Token::Close),
        };
        let (mut looks_around, mut has_many_starts) = (Vec::new(), !is_anchored);
        for (token, next) in self.tokens.iter().zip(self.tokens.iter().skip(1)) {
            match token {
                Token::Open(open) => looks_around.push(open.starts_with("(?=") || open.starts_with("(?!")),
                Token::OpenCapture => looks_around.push(false),
                Token::Close => drop(looks_around.pop()),
                Token::Atom(atom) if atom == r"\A" && looks_around.is_empty() => has_many_starts = false,
                Token::Or if looks_around.is_empty() => has_many_starts = !is_anchored,
                _ => {}
            }
            if matches!(next, Token::Repeat(repeat) if repeat.starts_with(['*', '+']) || repeat.contains(",}"))
            {
                if !looks_around.contains(&true) {
                    has_many_starts = true;
                } else if has_many_starts && is_wide(token) {
                    return true;
                }
            }
        }
        false
    }

    /// Whether anything must match after a `$`. The linear `$` swallows the final newline, which
    /// is harmless only at the end of the pattern.
    pub fn has_inner_dollar(&self) -> bool {
        let (mut at_end, mut group_at_end) = (true, Vec::new());
        for token in self.tokens.iter().rev() {
            match token {
                Token::Dollar if !at_end => return true,
                Token::Repeat(repeat) if repeat.starts_with('?') => {}
                Token::Close => group_at_end.push(at_end),
                Token::Or => at_end = group_at_end.last().copied().unwrap_or(true),
                Token::Open(_) | Token::OpenCapture => {
                    group_at_end.pop();
                    at_end = false;
                }
                _ => at_end = false,
            }
        }
        false
    }
}

/// The flags that change how the pattern is read. The others pass through to the engine.
#[derive(Clone, Copy, Default)]
struct Flags {
    ascii: bool,
    multiline: bool,
    verbose: bool,
}

/// What an escape stands for.
enum Escaped {
    Character(char),
    Class(&'static str),
}

struct Parser<'a> {
    rest: Peekable<Chars<'a>>,
    flags: Flags,
    outer_flags: Vec<Flags>,
    /// Each capturing group's name, in order.
    groups: Vec<Option<String>>,
    /// How many tokens at the start are flags for the whole pattern.
    preamble: usize,
    out: Translation,
}

pub(super) fn translate(pattern: &str) -> Result<Translation, String> {
    let mut parser = Parser {
        rest: pattern.chars().peekable(),
        flags: Flags::default(),
        outer_flags: Vec::new(),
        groups: Vec::new(),
        preamble: 0,
        out: Translation::default(),
    };
    while let Some(character) = parser.rest.next() {
        if let Some(token) = parser.token(character)? {
            parser.out.tokens.push(token);
        }
    }
    if parser.outer_flags.is_empty() { Ok(parser.out) } else { Err("a `(` is never closed".into()) }
}

impl Parser<'_> {
    fn eat(&mut self, wanted: char) -> bool {
        self.rest.next_if_eq(&wanted).is_some()
    }

    fn take_while(&mut self, most: usize, test: impl Fn(&char) -> bool) -> String {
        std::iter::from_fn(|| self.rest.next_if(&test)).take(most).collect()
    }

    fn take_until(&mut self, end: char) -> Result<String, String> {
        let text = self.take_while(usize::MAX, |&c| c != end);
        if self.eat(end) { Ok(text) } else { Err(format!("a `{end}` is missing")) }
    }

    fn literal(&mut self, character: char) -> String {
        self.out.names_disputed_characters |= super::is_disputed(character);
        if character.is_ascii_alphanumeric() {
            character.into()
        } else {
            format!(r"\x{{{:X}}}", u32::from(character))
        }
    }

    fn token(&mut self, character: char) -> Result<Option<Token>, String> {
        Ok(Some(match character {
            ' ' | '\t'..='\r' if self.flags.verbose => return Ok(None),
            '#' if self.flags.verbose => {
                self.take_while(usize::MAX, |&c| c != '\n');
                return Ok(None);
            }
            '(' => return self.group(),
            ')' => {
                self.flags = self.outer_flags.pop().ok_or("a `)` closes nothing")?;
                Token::Close
            }
            '|' => Token::Or,
            '.' => Token::Atom(".".into()),
            '^' => Token::Atom(if self.flags.multiline { "(?m:^)" } else { r"\A" }.into()),
            '$' if self.flags.multiline => Token::Atom("(?m:$)".into()),
            '$' => Token::Dollar,
            '*' | '+' | '?' => self.repeat(character.into())?,
            '{' => match self.bounds() {
                Some(bounds) => self.repeat(bounds)?,
                None => Token::Atom(self.literal('{')),
            },
            '[' => Token::Atom(self.class()?),
            '\\' => self.escape()?,
            other => Token::Atom(self.literal(other)),
        }))
    }

    /// After a `{`: the bounds of a repeat, or `None` if the brace is just a brace.
    fn bounds(&mut self) -> Option<String> {
        let before = self.rest.clone();
        let least = self.take_while(usize::MAX, char::is_ascii_digit);
        let most = self.eat(',').then(|| self.take_while(usize::MAX, char::is_ascii_digit));
        match (most, self.eat('}')) {
            (Some(most), true) => Some(format!("{{{},{most}}}", if least.is_empty() { "0" } else { &least })),
            (None, true) if !least.is_empty() => Some(format!("{{{least}}}")),
            _ => {
                self.rest = before;
                None
            }
        }
    }

    fn repeat(&mut self, mut repeat: String) -> Result<Token, String> {
        match self.out.tokens.last() {
            Some(Token::Repeat(_)) => return Err("a repeat is repeated".into()),
            Some(Token::Atom(_) | Token::Close) if self.out.tokens.len() > self.preamble => {}
            _ => return Err(format!("`{repeat}` has nothing to repeat")),
        }
        if let Some(mode) = self.rest.next_if(|c| matches!(c, '?' | '+')) {
            self.out.backtracks |= mode == '+';
            repeat.push(mode);
        }
        Ok(Token::Repeat(repeat))
    }

    fn group(&mut self) -> Result<Option<Token>, String> {
        let outer = self.flags;
        let open = if !self.eat('?') {
            self.groups.push(None);
            Token::OpenCapture
        } else if self.eat('#') {
            return self.take_until(')').map(|_| None);
        } else if self.eat('P') {
            if self.eat('=') {
                let name = self.take_until(')')?;
                return self.back_reference(&name).map(Some);
            }
            let name =
                if self.eat('<') { self.take_until('>')? } else { return Err("unknown group `(?P`".into()) };
            self.groups.push(Some(name));
            Token::OpenCapture
        } else if self.eat('(') {
            let name = self.take_until(')')?;
            Token::Open(format!("(?({})", self.group_number(&name)?))
        } else if let Some(kind) = self.rest.next_if(|c| matches!(c, '=' | '!' | '>' | '<')) {
            self.out.backtracks = true;
            match (kind, (kind == '<').then(|| self.rest.next()).flatten()) {
                ('<', Some(test @ ('=' | '!'))) => Token::Open(format!("(?<{test}")),
                ('<', _) => return Err("a named group is written `(?P<name>...)`".into()),
                _ => Token::Open(format!("(?{kind}")),
            }
        } else {
            let passed_on = self.read_flags()?;
            if self.eat(')') {
                return self.global_flags(&passed_on);
            }
            if !self.eat(':') {
                return Err("unknown group or flag after `(?`".into());
            }
            Token::Open(format!("(?{passed_on}:"))
        };
        self.outer_flags.push(outer);
        Ok(Some(open))
    }

    /// Applies inline flags, and returns those that the engine must see.
    fn read_flags(&mut self) -> Result<String, String> {
        let (mut on, mut passed_on) = (true, String::new());
        for flag in self.take_while(usize::MAX, |c| "aimsuxL-".contains(*c)).chars() {
            match flag {
                'a' | 'u' => self.flags.ascii = flag == 'a',
                'm' => self.flags.multiline = on,
                'x' => self.flags.verbose = on,
                'L' => return Err("the flag `L` does not apply to text".into()),
                _ if !passed_on.contains(flag) => passed_on.push(flag),
                _ => {}
            }
            on &= flag != '-';
        }
        Ok(passed_on.trim_end_matches('-').into())
    }

    fn global_flags(&mut self, passed_on: &str) -> Result<Option<Token>, String> {
        if self.out.tokens.len() > self.preamble {
            return Err("flags for the whole pattern must come first".into());
        }
        self.preamble += usize::from(!passed_on.is_empty());
        Ok((!passed_on.is_empty()).then(|| Token::Atom(format!("(?{passed_on})"))))
    }

    fn group_number(&mut self, name: &str) -> Result<usize, String> {
        self.out.backtracks = true;
        let named = || Some(self.groups.iter().position(|group| group.as_deref() == Some(name))? + 1);
        let number =
            name.parse().ok().or_else(named).filter(|number| (1..=self.groups.len()).contains(number));
        number.ok_or_else(|| format!("there is no group `{name}`"))
    }

    fn back_reference(&mut self, name: &str) -> Result<Token, String> {
        Ok(Token::Atom(format!(r"(?:\{})", self.group_number(name)?)))
    }

    fn escape(&mut self) -> Result<Token, String> {
        let three_octal_digits = self.rest.clone().take(3).filter(|c| c.is_digit(8)).count() == 3;
        if !three_octal_digits && matches!(self.rest.peek(), Some('1'..='9')) {
            let number = self.take_while(2, char::is_ascii_digit);
            return self.back_reference(&number);
        }
        Ok(match self.rest.next_if(|c| "AZzbB".contains(*c)) {
            Some('A') => Token::Atom(r"\A".into()),
            Some('Z' | 'z') => Token::Atom(r"\z".into()),
            Some(kind) if self.flags.ascii => Token::AsciiBoundary { negated: kind == 'B' },
            Some(kind) => {
                self.out.has_word_boundary = true;
                Token::Atom(format!(r"\{kind}"))
            }
            None => Token::Atom(match self.escaped()? {
                Escaped::Character(character) => self.literal(character),
                Escaped::Class(class) => class.into(),
            }),
        })
    }

    /// The escapes that mean the same inside and outside a class.
    fn escaped(&mut self) -> Result<Escaped, String> {
        let octal = self.take_while(3, |c| c.is_digit(8));
        if !octal.is_empty() {
            return code_point(&octal, 8);
        }
        let letter = self.rest.next().ok_or("the pattern ends in a backslash")?;
        let class = |ascii, unicode| Ok(Escaped::Class(if self.flags.ascii { ascii } else { unicode }));
        let character = match letter {
            'd' => return class("[0-9]", r"\d"),
            'D' => return class("[^0-9]", r"\D"),
            'w' => return class("[0-9A-Za-z_]", r"[\p{L}\p{N}_]"),
            'W' => return class("[^0-9A-Za-z_]", r"[^\p{L}\p{N}_]"),
            's' => return class(r"[\x09-\x0D\x20]", r"[\s\x1C-\x1F]"),
            'S' => return class(r"[^\x09-\x0D\x20]", r"[^\s\x1C-\x1F]"),
            'x' => return self.hexadecimal(2),
            'u' => return self.hexadecimal(4),
            'U' => return self.hexadecimal(8),
            'a' => '\x07',
            'b' => '\x08',
            'f' => '\x0C',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'v' => '\x0B',
            other if other.is_ascii_alphanumeric() => return Err(format!(r"unknown escape `\{other}`")),
            other => other,
        };
        Ok(Escaped::Character(character))
    }

    fn hexadecimal(&mut self, length: usize) -> Result<Escaped, String> {
        let digits = self.take_while(length, char::is_ascii_hexdigit);
        if digits.len() < length {
            Err(format!("an escape needs {length} hex digits"))
        } else {
            code_point(&digits, 16)
        }
    }

    fn class_item(&mut self) -> Result<Escaped, String> {
        match self.rest.next().ok_or("a `[` is never closed")? {
            '\\' => self.escaped(),
            character => Ok(Escaped::Character(character)),
        }
    }

    fn class(&mut self) -> Result<String, String> {
        let mut class = String::from(if self.eat('^') { "[^" } else { "[" });
        loop {
            let first = self.class_item()?;
            let mut ahead = self.rest.clone();
            let is_range = ahead.next() == Some('-') && ahead.next() != Some(']') && self.eat('-');
            let last = is_range.then(|| self.class_item()).transpose()?;
            match (first, last) {
                (Escaped::Class(inner), None) => class.push_str(inner),
                (Escaped::Character(only), None) => class.push_str(&self.literal(only)),
                (Escaped::Character(from), Some(Escaped::Character(to))) if from <= to => {
                    // A range that reaches the combining marks may name them.
                    self.out.names_disputed_characters |= to >= '\u{300}';
                    let _ = write!(class, "{}-{}", self.literal(from), self.literal(to));
                }
                _ => return Err("a range in a class is invalid".into()),
            }
            if self.eat(']') {
                return Ok(class + "]");
            }
        }
    }
}

fn code_point(digits: &str, radix: u32) -> Result<Escaped, String> {
    let character = u32::from_str_radix(digits, radix).ok().and_then(char::from_u32);
    character.map(Escaped::Character).ok_or_else(|| format!("the escape `{digits}` names no character"))
}
