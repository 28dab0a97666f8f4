//! Jars, wars and ears, with the jars nested or shaded into them.

use super::fields::{Paragraph, paragraphs};
use super::zip::{Member, Source, Zip};
use super::{Analyzer, Candidate, Problem, file_name};
use proofline_schemas::Digest;
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::{Fact, FileEntry, InstalledPackage};

pub const ANALYZER: Analyzer = Analyzer { name: "java", version: 1, wants, analyze };

const EXTENSIONS: [&str; 8] = ["jar", "war", "ear", "par", "sar", "nar", "hpi", "jpi"];
const MAX_DEPTH: usize = 4;
/// All that is inflated from one file, and the number of members that it comes from.
const MAX_INFLATED_BYTES: u64 = 2 << 30;
const MAX_READS: u32 = 50_000;
const END_RECORD_BYTES: u64 = 22;

/// Projects that publish no `pom.properties`: the start of the artifact id, where its classes must be, and its group.
/// The first row that fits counts.
const KNOWN_PUBLISHERS: &[(&str, &str, &str)] = &[
    ("spring-boot", "org/springframework/boot/", "org.springframework.boot"),
    ("spring-security-", "org/springframework/security/", "org.springframework.security"),
    ("spring-aop", "org/springframework/aop/", "org.springframework"),
    ("spring-beans", "org/springframework/beans/", "org.springframework"),
    ("spring-context", "org/springframework/", "org.springframework"),
    ("spring-core", "org/springframework/core/", "org.springframework"),
    ("spring-expression", "org/springframework/expression/", "org.springframework"),
    ("spring-jdbc", "org/springframework/jdbc/", "org.springframework"),
    ("spring-messaging", "org/springframework/messaging/", "org.springframework"),
    ("spring-tx", "org/springframework/transaction/", "org.springframework"),
    ("spring-web", "org/springframework/web/", "org.springframework"),
    ("tomcat-embed-", "org/apache/", "org.apache.tomcat.embed"),
    ("kafka-clients", "org/apache/kafka/", "org.apache.kafka"),
    ("lucene-", "org/apache/lucene/", "org.apache.lucene"),
    ("kotlin-", "kotlin/", "org.jetbrains.kotlin"),
    ("postgresql", "org/postgresql/", "org.postgresql"),
    ("h2", "org/h2/", "com.h2database"),
    ("bcprov-", "org/bouncycastle/", "org.bouncycastle"),
];

fn archive_stem(path: &str) -> Option<&str> {
    let (stem, extension) = file_name(path).rsplit_once('.')?;
    EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known)).then_some(stem)
}

fn is_maven_properties(path: &str) -> bool {
    path.ends_with("/pom.properties") && path.contains("META-INF/maven/")
}

fn wants(path: &str, file: &FileEntry) -> bool {
    let may_be_launcher = file.mode & 0o111 != 0 && file.executable.is_none() && file.size > END_RECORD_BYTES;
    archive_stem(path).is_some() || is_maven_properties(path) || may_be_launcher
}

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    if is_maven_properties(candidate.path) {
        // An unpacked jar. Its classes may be mixed with anything, so no file is claimed.
        let package = coordinates(&candidate.text()?).ok_or("it lacks a groupId or an artifactId")?;
        return Ok(vec![InstalledPackage::from(package).into()]);
    }
    let is_named = archive_stem(candidate.path).is_some();
    if !is_named && candidate.range(candidate.file.size - END_RECORD_BYTES, 4)? != b"PK\x05\x06" {
        return Ok(Vec::new());
    }
    let mut walk = Walk { facts: Vec::new(), bytes_left: MAX_INFLATED_BYTES, reads_left: MAX_READS };
    walk.archive(&mut candidate.content.reader(candidate.file), candidate.name(), None, 0)?;
    Ok(walk.facts)
}

struct Walk {
    facts: Vec<Fact>,
    bytes_left: u64,
    reads_left: u32,
}

impl Walk {
    fn read(&mut self, zip: &Zip, member: &Member) -> Result<Vec<u8>, Problem> {
        let left = self.bytes_left.checked_sub(member.size()).zip(self.reads_left.checked_sub(1));
        let over =
            || format!("the file is over the limit of {MAX_INFLATED_BYTES} nested bytes or {MAX_READS} nested members");
        (self.bytes_left, self.reads_left) = left.ok_or_else(|| Problem::Unreadable(over()))?;
        zip.read(member)
    }

    fn text(&mut self, zip: &Zip, member: &Member) -> Result<String, Problem> {
        Ok(String::from_utf8_lossy(&self.read(zip, member)?).into_owned())
    }

    /// Records an archive's packages, and returns the name of the one that it is.
    fn archive(
        &mut self,
        source: &mut dyn Source,
        name: &str,
        within: Option<(String, Digest)>,
        depth: usize,
    ) -> Result<Option<String>, Problem> {
        let zip = Zip::open(source)?;
        let manifest = zip.member("META-INF/MANIFEST.MF").map(|member| self.text(&zip, member)).transpose()?;
        if manifest.is_none() && archive_stem(name).is_none() {
            return Ok(None);
        }
        // A manifest breaks its lines anywhere, even inside a word.
        let manifest = manifest.unwrap_or_default().replace("\r\n", "\n").replace("\n ", "");
        let manifest = paragraphs(&manifest).next();
        let mut packages = Vec::new();
        for member in zip.members.iter().filter(|member| is_maven_properties(&member.name)) {
            let Some(mut package) = coordinates(&self.text(&zip, member)?) else { continue };
            if let Some(pom) = zip.member(&member.name.replace("/pom.properties", "/pom.xml")) {
                package.licenses = pom_licenses(&self.text(&zip, pom)?);
            }
            packages.push(package);
        }
        // The others were shaded in. A renamed jar with one set of coordinates is taken at its word.
        let stem = archive_stem(name).unwrap_or(name);
        let named = (0..packages.len()).filter(|&index| stem.starts_with(&packages[index].name));
        let by_file = from_file_name(stem, manifest.as_ref(), &zip);
        let alone = (packages.len() == 1 && by_file.group.is_none()).then_some(0);
        let own = named.max_by_key(|&index| packages[index].name.len()).or(alone);
        let mut own = own.map_or(by_file, |index| packages.remove(index));
        if own.licenses.is_empty() {
            let stated = manifest.as_ref().and_then(|manifest| manifest.get("Bundle-License")?.split(';').next());
            own.licenses.extend(stated.map(|license| license.trim_matches('"').to_owned()));
        }

        let mut requires: Vec<_> = packages.iter().map(|package| package.name.clone()).collect();
        for member in zip.members.iter().filter(|member| archive_stem(&member.name).is_some()) {
            let path = within.as_ref().map_or(member.name.clone(), |(outer, _)| format!("{outer}!/{}", member.name));
            let nested = if depth < MAX_DEPTH {
                self.read(&zip, member)
            } else {
                Err(Problem::Unreadable(format!("archives nest deeper than the limit of {MAX_DEPTH}")))
            };
            let nested = nested.and_then(|bytes| {
                let place = Some((path.clone(), Digest::of(&bytes)));
                self.archive(&mut std::io::Cursor::new(bytes), file_name(&member.name), place, depth + 1)
            });
            match nested {
                Ok(name) => requires.extend(name),
                Err(Problem::Unreadable(why)) => self.facts.push(Fact::Unreadable(format!("{path}: {why}"))),
                Err(fault) => return Err(fault),
            }
            if self.reads_left == 0 {
                return Err(Problem::Unreadable(format!("it is over the limit of {MAX_READS} nested members")));
            }
        }
        let (own_name, held) = (own.name.clone(), |package: Package| InstalledPackage {
            embedded: true,
            member: within.clone(),
            ..package.into()
        });
        self.facts.push(InstalledPackage { requires, ..held(own) }.into());
        self.facts.extend(packages.into_iter().map(|package| Fact::from(held(package))));
        Ok(Some(own_name))
    }
}

fn coordinates(properties: &str) -> Option<Package> {
    let value = |key: &str| {
        let value =
            properties.lines().find_map(|line| line.trim().strip_prefix(key)?.trim_start().strip_prefix(['=', ':']));
        value.map(str::trim).filter(|value| !value.is_empty() && !value.contains("${"))
    };
    let package = Package::new(Ecosystem::Maven, value("artifactId")?, value("version").unwrap_or_default());
    Some(Package { group: Some(value("groupId")?.into()), ..package })
}

fn pom_licenses(pom: &str) -> Vec<String> {
    let licenses = pom.split("<license>").skip(1).filter_map(|rest| rest.split("</license>").next());
    licenses
        .filter_map(|license| Some(license.split_once("<name>")?.1.split_once("</name>")?.0.trim().to_owned()))
        .collect()
}

/// A jar with no coordinates. It has a group, and so a purl, only where its name, manifest and classes all agree.
fn from_file_name(stem: &str, manifest: Option<&Paragraph>, zip: &Zip) -> Package {
    let dash =
        stem.match_indices('-').map(|(at, _)| at).find(|at| stem[at + 1..].starts_with(|c: char| c.is_ascii_digit()));
    let (name, version) = dash.map_or((stem, ""), |at| (&stem[..at], &stem[at + 1..]));
    let stated =
        manifest.and_then(|manifest| manifest.get("Implementation-Version").or(manifest.get("Bundle-Version")));
    let agrees =
        !version.is_empty() && stated.is_none_or(|stated| stated.starts_with(version) || version.starts_with(stated));
    let publisher = KNOWN_PUBLISHERS.iter().find(|(start, classes, _)| {
        agrees && name.starts_with(start) && zip.members.iter().any(|member| member.name.starts_with(classes))
    });
    let version = if version.is_empty() { stated.unwrap_or_default() } else { version };
    Package { group: publisher.map(|(.., group)| (*group).into()), ..Package::new(Ecosystem::Maven, name, version) }
}
