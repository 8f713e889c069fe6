//! The check digits of the numbers that the detectors know. All take ASCII.

/// Payment cards.
pub(super) fn luhn(digits: &[u8]) -> bool {
    let weigh = |(place, digit): (usize, &u8)| {
        let value = u32::from(digit & 0xf) << (place % 2);
        value / 10 + value % 10
    };
    digits.iter().rev().enumerate().map(weigh).sum::<u32>() % 10 == 0
}

/// Aadhaar numbers: a product in the dihedral group of order 10, each digit permuted once per place.
pub(super) fn verhoeff(digits: &[u8]) -> bool {
    const PERMUTATION: [u8; 10] = [1, 5, 7, 6, 2, 8, 3, 0, 9, 4];
    let permute = |digit: u8, _| PERMUTATION.get(usize::from(digit)).copied().unwrap_or_default();
    // 0 to 4 are the rotations and 5 to 9 the reflections.
    let compose = |a: u8, b: u8| {
        let turn = if a < 5 { a + b } else { a + 10 - b };
        turn % 5 + if (a < 5) == (b < 5) { 0 } else { 5 }
    };
    let permuted =
        digits.iter().rev().enumerate().map(|(place, digit)| (0..place % 8).fold(digit & 0xf, permute));
    permuted.fold(0, compose) == 0
}

/// IBANs: ISO 7064, with the first four characters moved to the end and letters counted from 10.
pub(super) fn mod_97(account: &[u8]) -> bool {
    let values =
        account.iter().skip(4).chain(account.iter().take(4)).filter_map(|&c| char::from(c).to_digit(36));
    values.fold(0, |rest, value| (rest * if value < 10 { 10 } else { 100 } + value) % 97) == 1
}
