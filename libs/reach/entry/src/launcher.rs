//! Language runtimes, and the jar, module or script that each is given.

use crate::rootfs::file_name;
use crate::value::Value;
use crate::{FileInfo, RootFs, expand_glob, join};
use proofline_schemas::reach::TraceReason;

const INTERPRETERS: &[&str] = &[
    "python", "pypy", "node", "nodejs", "bun", "deno", "java", "ruby", "perl", "php", "php-fpm", "lua", "luajit",
    "dotnet", "mono", "tclsh", "Rscript", "R", "beam.smp", "erlexec", "julia", "pwsh", "fish", "csh", "tcsh",
];
const PYTHON_LIBRARIES: &[&str] = &[
    "/usr/local/lib/python3*/*-packages",
    "/usr/lib*/python3*/*-packages",
    "/usr/local/lib/python3*",
    "/usr/lib*/python3*",
];

/// `python` for `python3.11`; `None` for a program that is no language runtime.
pub(crate) fn language(name: &str) -> Option<&'static str> {
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.' || c == '-');
    INTERPRETERS.iter().copied().find(|&known| known == stem)
}

struct Language {
    name: &'static str,
    /// The programs and libraries that run it.
    runtimes: &'static [&'static str],
    /// The endings of its files.
    endings: &'static [&'static str],
}

const LANGUAGES: &[Language] = &[
    Language { name: "Python", runtimes: &["python", "pypy"], endings: &["py", "pyc", "whl", "egg"] },
    Language {
        name: "JavaScript",
        runtimes: &["node", "nodejs", "bun", "deno"],
        endings: &["js", "mjs", "cjs", "wasm"],
    },
    Language { name: "Java", runtimes: &["java", "jvm"], endings: &["jar", "war", "class", "jmod"] },
    Language { name: "Ruby", runtimes: &["ruby"], endings: &["rb"] },
    Language { name: "Perl", runtimes: &["perl"], endings: &["pm", "pl"] },
    Language { name: "PHP", runtimes: &["php"], endings: &["php", "phar"] },
    Language { name: "Lua", runtimes: &["lua", "luajit"], endings: &["lua"] },
    Language { name: ".NET", runtimes: &["dotnet", "mono", "coreclr"], endings: &["dll"] },
    Language { name: "Tcl", runtimes: &["tcl", "tclsh"], endings: &["tcl"] },
    Language { name: "Erlang", runtimes: &["beam"], endings: &["beam", "ez"] },
    Language { name: "R", runtimes: &["R"], endings: &["rdb"] },
];

/// The language that a program, or a library that embeds its interpreter, runs.
pub fn language_of_runtime(path: &str) -> Option<&'static str> {
    let name = file_name(path);
    let stem_end = name.find(|c: char| c.is_ascii_digit() || c == '.' || c == '-').unwrap_or(name.len());
    let (mut stem, rest) = name.split_at(stem_end);
    if rest.contains(".so") {
        stem = stem.strip_prefix("lib").unwrap_or(stem);
    }
    LANGUAGES.iter().find(|language| language.runtimes.contains(&stem)).map(|language| language.name)
}

/// The language of a script or archive. Documentation is never run.
pub fn language_of_script(path: &str) -> Option<&'static str> {
    if path.contains("share/doc/") {
        return None;
    }
    let (_, ending) = path.rsplit_once('.')?;
    LANGUAGES.iter().find(|language| language.endings.contains(&ending)).map(|language| language.name)
}

pub(crate) enum Target {
    File(FileInfo),
    /// Code given on the command line or on standard input, or a class on the class path.
    Inline,
    Missing(TraceReason, String),
}

pub(crate) struct Launcher<'a> {
    pub root: &'a dyn RootFs,
    pub working_dir: &'a str,
    /// The directory that holds the runtime as it was called, which for Python marks a virtual environment.
    pub home: &'a str,
    pub python_path: Vec<String>,
}

impl Launcher<'_> {
    pub fn target(&self, language: &str, arguments: &[Value]) -> Target {
        let options_with_value: &[&str] = match language {
            "python" | "pypy" => &["-W", "-X"],
            "node" | "nodejs" => &["-r", "--require", "--import", "--loader"],
            "java" => &[
                "-cp",
                "-classpath",
                "--class-path",
                "-p",
                "--module-path",
                "--add-opens",
                "--add-exports",
                "--add-modules",
            ],
            "perl" | "ruby" => &["-I", "-r"],
            "php" => &["-d", "-c"],
            _ => return Target::Inline,
        };
        let mut words = arguments.iter();
        while let Some(word) = words.next() {
            match (language, word.source()) {
                (_, option) if options_with_value.contains(&option) => {
                    words.next();
                }
                ("java", "-jar") => {
                    return self.find(words.next(), TraceReason::JarNotFound, |jar| vec![jar.to_owned()]);
                }
                ("python" | "pypy", "-m") => {
                    return self.find(words.next(), TraceReason::ModuleNotFound, |module| self.python_files(module));
                }
                (_, "-c" | "-e" | "-E" | "-p" | "-r" | "-S" | "--eval" | "-") => break,
                (_, option) if option.starts_with('-') || (language == "java" && word.text().is_none()) => {}
                ("java", _) => break,
                _ => {
                    let endings = ["", ".js", ".mjs", ".cjs", "/index.js", "/package.json", "/__main__.py"];
                    let files = |script: &str| endings.map(|ending| format!("{script}{ending}")).to_vec();
                    return self.find(Some(word), TraceReason::ModuleNotFound, files);
                }
            }
        }
        Target::Inline
    }

    fn find(&self, word: Option<&Value>, missing: TraceReason, files: impl Fn(&str) -> Vec<String>) -> Target {
        let Some(word) = word else { return Target::Inline };
        let Some(text) = word.text() else {
            return Target::Missing(TraceReason::DynamicEnvironmentReference, word.source().to_owned());
        };
        match files(text).iter().find_map(|path| self.root.file(&join(self.working_dir, path))) {
            Some(file) => Target::File(file),
            None => Target::Missing(missing, text.to_owned()),
        }
    }

    fn python_files(&self, module: &str) -> Vec<String> {
        let environment = format!("{}/../lib/python3*/site-packages", self.home);
        let patterns = std::iter::once(environment.as_str()).chain(PYTHON_LIBRARIES.iter().copied());
        let installed = patterns.flat_map(|pattern| expand_glob(self.root, pattern));
        let module = module.replace('.', "/");
        let directories =
            std::iter::once(self.working_dir.to_owned()).chain(self.python_path.iter().cloned()).chain(installed);
        directories
            .flat_map(|directory| [format!("{directory}/{module}/__main__.py"), format!("{directory}/{module}.py")])
            .collect()
    }
}
