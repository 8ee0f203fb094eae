//! Keeps the pages true: their links, the files and messages that they name, and their figures.

use std::fs;
use std::path::{Path, PathBuf};

use staircase_client::Scheme;
use staircase_integration_tests::{TestCluster, files_under};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Reads a file, given its path from the top of the repository.
pub(crate) fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

/// Whether `text` is `pattern`, with any text in place of each `…`.
pub(crate) fn fits(pattern: &str, text: &str) -> bool {
    let Some((start, pattern)) = pattern.split_once('…') else { return pattern == text };
    let Some(text) = text.strip_prefix(start) else { return false };
    let mut cuts = (0..=text.len()).filter(|&cut| text.is_char_boundary(cut));
    cuts.any(|cut| fits(pattern, &text[cut..]))
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// The Markdown files at the top of the repository and in `docs/`.
fn pages() -> Vec<PathBuf> {
    let mut files = entries(root());
    files.extend(entries(&root().join("docs")));
    files.retain(|file| file.extension().is_some_and(|extension| extension == "md"));
    files
}

/// A page without its fenced blocks.
fn prose(page: &Path) -> String {
    read(page).split("```").step_by(2).collect()
}

/// The targets of the links and images in `prose`.
fn links(prose: &str) -> impl Iterator<Item = &str> {
    prose.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0)
}

/// What follows the `#` in a link to each of a page's headings, by GitHub's rule.
fn anchors(page: &Path) -> Vec<String> {
    let mut anchors = Vec::new();
    for heading in prose(page).lines().filter(|line| line.starts_with('#')) {
        let mut anchor = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        anchor.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
        anchors.push(anchor);
    }
    anchors
}

#[test]
fn links_lead_somewhere() {
    let mut broken = Vec::new();
    for page in pages() {
        for link in links(&prose(&page)).filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let found = target.exists()
                && (anchor.is_empty() || anchors(&target).iter().any(|known| known == anchor));
            if !found {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_links_every_page() {
    let readme = root().join("README.md");
    let linked: Vec<_> = links(&prose(&readme)).map(|link| root().join(link)).collect();
    let mut unlinked = pages();
    unlinked.retain(|page| *page != readme && !linked.contains(page));
    assert!(unlinked.is_empty(), "{unlinked:#?}");
}

/// Whether a code span is the path of something in the repository, as `cli/src/lib.rs` is and
/// `DIR/client.toml` is not.
fn names_a_tracked_path(span: &str) -> bool {
    // These appear only once something has been run.
    const MADE_LATER: [&str; 5] =
        ["target/", "deploy/cluster", "deploy/.env", "fuzz/artifacts", "fuzz/target"];
    let Some((top, rest)) = span.split_once('/') else { return false };
    if span.contains([' ', '*', '\n']) || MADE_LATER.iter().any(|made| span.starts_with(made)) {
        return false;
    }
    // `init` makes folders with the same names as some crates, such as `cluster/` and `dealer/`,
    // so within a crate only the folders that hold code count.
    let crate_folders = ["src", "tests", "benches", "examples", "fixtures", "staircase/"];
    let in_a_crate = crate_folders.iter().any(|folder| rest.starts_with(folder));
    in_a_crate || span.ends_with(".rs") || [".ci", "bench", "deploy", "docs", "fuzz"].contains(&top)
}

#[test]
fn the_files_that_pages_name_exist() {
    let mut missing = Vec::new();
    for page in pages() {
        let prose = prose(&page);
        let code_spans = prose.split('`').skip(1).step_by(2);
        for path in code_spans.filter(|span| names_a_tracked_path(span)) {
            if !root().join(path).exists() {
                missing.push(format!("{}: {path}", page.display()));
            }
        }
    }
    assert!(missing.is_empty(), "{missing:#?}");
}

/// The lines of the product's code that hold a string, with continued strings joined up.
fn lines_with_strings() -> Vec<String> {
    let mut crates = entries(root());
    crates.retain(|path| !path.ends_with("integration-tests") && !path.ends_with("simulator"));
    let mut sources: Vec<_> = crates.iter().flat_map(|dir| files_under(&dir.join("src"))).collect();
    sources.retain(|file| file.extension().is_some_and(|extension| extension == "rs"));

    let mut lines = Vec::new();
    for source in sources {
        let text = read(source);
        let product = text.split("\nmod tests {").next().unwrap();
        let joined: String = product.split("\\\n").map(str::trim_start).collect();
        for line in joined.lines().map(str::trim) {
            if line.contains('"') && !line.starts_with("//") {
                lines.push(line.to_owned());
            }
        }
    }
    lines
}

/// A message of ours is a code span that opens a heading or a row of a table. The page puts the
/// messages of the system and of libraries in quotation marks instead.
fn quoted_message(line: &str) -> Option<&str> {
    let rest = line.strip_prefix("### `").or(line.strip_prefix("| `"))?;
    Some(rest.split_once('`')?.0)
}

#[test]
fn troubleshooting_quotes_messages_that_the_code_has() {
    let page = read("docs/troubleshooting.md");
    let code = lines_with_strings();
    let mut messages: Vec<_> = page.lines().filter_map(quoted_message).collect();
    assert!(!messages.is_empty());
    messages.retain(|message| !code.iter().any(|line| fits(&format!("…{message}…"), line)));
    assert!(messages.is_empty(), "the code no longer says {messages:#?}");

    // An example must show one of the messages of its own section.
    for section in page.split("\n#").map(|section| format!("#{section}")) {
        let Some((_, block)) = section.split_once("```text\n") else { continue };
        let example = block.lines().next().unwrap();
        let mut messages = section.lines().filter_map(quoted_message);
        assert!(messages.any(|message| fits(&format!("…{message}…"), example)), "{example}");
    }
}

/// The figures of a scheme, in the order of the columns in `docs/choosing.md`.
async fn figures(scheme: &Scheme) -> [String; 6] {
    const SIZE: usize = 1 << 20;
    let times_the_size = |bytes: usize| format!("{:.2}", bytes as f64 / SIZE as f64);
    let download_from = |d: usize| times_the_size(d * scheme.prefix_len(SIZE, d).unwrap());

    let cluster = TestCluster::with(scheme, |_| ()).await;
    cluster.dealer.put("name", "secret").await.unwrap();
    let status = cluster.dealer.client().status("", |_| ()).await.unwrap();
    [
        scheme.threshold().to_string(),
        times_the_size(scheme.n() * scheme.share_len(SIZE)),
        status.reads_survive.unwrap().to_string(),
        status.writes_survive.unwrap().to_string(),
        download_from(scheme.n()),
        download_from(scheme.threshold()),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn the_worked_schemes_have_the_figures_shown() {
    let page = read("docs/choosing.md");
    let table = page.lines().skip_while(|line| !line.starts_with("| n, k, z |"));
    let rows: Vec<_> = table.skip(2).take_while(|line| !line.is_empty()).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let cells: Vec<_> = row.trim_matches('|').split('|').map(str::trim).collect();
        let numbers: Vec<_> = cells[0].split(", ").map(|number| number.parse().unwrap()).collect();
        let scheme = Scheme::new(numbers[0], numbers[1], numbers[2]).unwrap();
        assert_eq!(cells[1..7], figures(&scheme).await, "{scheme}");
    }
}
