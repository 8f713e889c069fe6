//! The words in the name of a tool or an argument.

/// In lower case: `getHTTPStatus`, `get-http-status` and `GET_HTTP_STATUS` give the same three.
pub(crate) fn words(name: &str) -> Vec<String> {
    let (mut words, mut previous) = (Vec::<String>::new(), ' ');
    let mut characters = name.chars();
    while let Some(c) = characters.next() {
        // The `s` of `userIDs` starts no word.
        let mut later = characters.clone().take_while(|next| next.is_lowercase());
        let starts_word = later.next().is_some_and(|next| next != 's' || later.next().is_some());
        let is_hump = c.is_uppercase() && (!previous.is_uppercase() || starts_word);
        match words.last_mut() {
            _ if !c.is_alphanumeric() => {}
            Some(word) if previous.is_alphanumeric() && !is_hump => word.extend(c.to_lowercase()),
            _ => words.push(c.to_lowercase().collect()),
        }
        previous = c;
    }
    words
}

/// Words with spaces between them.
pub(crate) struct Words(pub &'static str);

impl Words {
    pub fn has(&self, word: &str) -> bool {
        self.0.split_ascii_whitespace().any(|own| own == word)
    }

    /// Also in the plural.
    pub fn has_noun(&self, word: &str) -> bool {
        self.has(word)
            || ["s", "es"].iter().any(|ending| word.strip_suffix(ending).is_some_and(|one| self.has(one)))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_style_gives_the_same_words() {
        for name in ["getHTTPIds", "get-http-ids", "GET_HTTP_IDS", "Get.Http.IDs"] {
            assert_eq!(super::words(name), ["get", "http", "ids"], "{name}");
        }
    }
}
