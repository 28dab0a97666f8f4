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

/// A project that publishes no `pom.properties`.
struct Publisher {
    /// The start of the artifact id.
    artifact: &'static str,
    /// The directory where its classes must be.
    classes: &'static str,
    group: &'static str,
}

const fn publisher(artifact: &'static str, classes: &'static str, group: &'static str) -> Publisher {
    Publisher { artifact, classes, group }
}

/// The first row that fits counts.
const KNOWN_PUBLISHERS: &[Publisher] = &[
    publisher("spring-boot", "org/springframework/boot/", "org.springframework.boot"),
    publisher("spring-security-", "org/springframework/security/", "org.springframework.security"),
    publisher("spring-aop", "org/springframework/aop/", "org.springframework"),
    publisher("spring-beans", "org/springframework/beans/", "org.springframework"),
    publisher("spring-context", "org/springframework/", "org.springframework"),
    publisher("spring-core", "org/springframework/core/", "org.springframework"),
    publisher("spring-expression", "org/springframework/expression/", "org.springframework"),
    publisher("spring-jdbc", "org/springframework/jdbc/", "org.springframework"),
    publisher("spring-messaging", "org/springframework/messaging/", "org.springframework"),
    publisher("spring-tx", "org/springframework/transaction/", "org.springframework"),
    publisher("spring-web", "org/springframework/web/", "org.springframework"),
    publisher("tomcat-embed-", "org/apache/", "org.apache.tomcat.embed"),
    publisher("kafka-clients", "org/apache/kafka/", "org.apache.kafka"),
    publisher("lucene-", "org/apache/lucene/", "org.apache.lucene"),
    publisher("kotlin-", "kotlin/", "org.jetbrains.kotlin"),
    publisher("postgresql", "org/postgresql/", "org.postgresql"),
    publisher("h2", "org/h2/", "com.h2database"),
    publisher("bcprov-", "org/bouncycastle/", "org.bouncycastle"),
];

fn archive_stem(path: &str) -> Option<&str> {
    let (stem, extension) = file_name(path).rsplit_once('.')?;
    let is_archive = EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known));
    if is_archive { Some(stem) } else { None }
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
        if member.size() > self.bytes_left || self.reads_left == 0 {
            return Err(Problem::Unreadable(format!(
                "the file is over the limit of {MAX_INFLATED_BYTES} nested bytes or {MAX_READS} nested members"
            )));
        }
        self.bytes_left -= member.size();
        self.reads_left -= 1;
        zip.read(member)
    }

    fn text(&mut self, zip: &Zip, member: &Member) -> Result<String, Problem> {
        Ok(String::from_utf8_lossy(&self.read(zip, member)?).into_owned())
    }

    /// The packages whose Maven coordinates lie in an archive.
    fn maven_packages(&mut self, zip: &Zip) -> Result<Vec<Package>, Problem> {
        let mut packages = Vec::new();
        for member in zip.members.iter().filter(|member| is_maven_properties(&member.name)) {
            let Some(mut package) = coordinates(&self.text(zip, member)?) else { continue };
            if let Some(pom) = zip.member(&member.name.replace("/pom.properties", "/pom.xml")) {
                package.licenses = pom_licenses(&self.text(zip, pom)?);
            }
            packages.push(package);
        }
        Ok(packages)
    }

    /// Walks an archive that is a member of another, which lies `depth` archives deep.
    fn nested(&mut self, zip: &Zip, member: &Member, path: &str, depth: usize) -> Result<Option<String>, Problem> {
        if depth >= MAX_DEPTH {
            return Err(Problem::Unreadable(format!("archives nest deeper than the limit of {MAX_DEPTH}")));
        }
        let bytes = self.read(zip, member)?;
        let within = Some((path.to_owned(), Digest::of(&bytes)));
        self.archive(&mut std::io::Cursor::new(bytes), file_name(&member.name), within, depth + 1)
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
        let manifest = match zip.member("META-INF/MANIFEST.MF") {
            Some(member) => self.text(&zip, member)?,
            None if archive_stem(name).is_some() => String::new(),
            None => return Ok(None),
        };
        // A manifest breaks its lines anywhere, even inside a word.
        let manifest = manifest.replace("\r\n", "\n").replace("\n ", "");
        let manifest = paragraphs(&manifest).next();
        let mut packages = self.maven_packages(&zip)?;
        let stem = archive_stem(name).unwrap_or(name);
        let by_file_name = from_file_name(stem, manifest.as_ref(), &zip);
        let mut own = take_own_package(&mut packages, stem, by_file_name);
        if own.licenses.is_empty() {
            let stated = manifest.as_ref().and_then(|manifest| manifest.get("Bundle-License")?.split(';').next());
            own.licenses.extend(stated.map(|license| license.trim_matches('"').to_owned()));
        }

        let mut requires: Vec<_> = packages.iter().map(|package| package.name.clone()).collect();
        for member in zip.members.iter().filter(|member| archive_stem(&member.name).is_some()) {
            let path = match &within {
                Some((outer, _)) => format!("{outer}!/{}", member.name),
                None => member.name.clone(),
            };
            match self.nested(&zip, member, &path, depth) {
                Ok(name) => requires.extend(name),
                Err(Problem::Unreadable(why)) => self.facts.push(Fact::Unreadable(format!("{path}: {why}"))),
                Err(fault) => return Err(fault),
            }
            if self.reads_left == 0 {
                return Err(Problem::Unreadable(format!("it is over the limit of {MAX_READS} nested members")));
            }
        }
        let own_name = own.name.clone();
        let held = |package: Package| InstalledPackage { embedded: true, member: within.clone(), ..package.into() };
        self.facts.push(InstalledPackage { requires, ..held(own) }.into());
        self.facts.extend(packages.into_iter().map(|package| Fact::from(held(package))));
        Ok(Some(own_name))
    }
}

/// Takes out the package that the archive itself is. Those that remain were shaded into it.
fn take_own_package(packages: &mut Vec<Package>, stem: &str, by_file_name: Package) -> Package {
    let named = (0..packages.len()).filter(|&index| stem.starts_with(&packages[index].name));
    if let Some(index) = named.max_by_key(|&index| packages[index].name.len()) {
        return packages.remove(index);
    }
    // A renamed jar with one set of coordinates is taken at its word.
    if packages.len() == 1 && by_file_name.group.is_none() {
        return packages.remove(0);
    }
    by_file_name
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
    licenses.filter_map(license_name).collect()
}

fn license_name(license: &str) -> Option<String> {
    let (_, rest) = license.split_once("<name>")?;
    let (name, _) = rest.split_once("</name>")?;
    Some(name.trim().to_owned())
}

/// A jar with no coordinates. It has a group, and so a purl, only where its name, manifest and classes all agree.
fn from_file_name(stem: &str, manifest: Option<&Paragraph>, zip: &Zip) -> Package {
    let mut dashes = stem.match_indices('-').map(|(at, _)| at);
    let (name, version) = match dashes.find(|at| stem[at + 1..].starts_with(|c: char| c.is_ascii_digit())) {
        Some(at) => (&stem[..at], &stem[at + 1..]),
        None => (stem, ""),
    };
    let stated =
        manifest.and_then(|manifest| manifest.get("Implementation-Version").or(manifest.get("Bundle-Version")));
    let agrees =
        !version.is_empty() && stated.is_none_or(|stated| stated.starts_with(version) || version.starts_with(stated));
    let publisher = KNOWN_PUBLISHERS.iter().find(|publisher| {
        agrees
            && name.starts_with(publisher.artifact)
            && zip.members.iter().any(|member| member.name.starts_with(publisher.classes))
    });
    let version = if version.is_empty() { stated.unwrap_or_default() } else { version };
    Package {
        group: publisher.map(|publisher| publisher.group.into()),
        ..Package::new(Ecosystem::Maven, name, version)
    }
}
