//! What some functions of the system's libraries are known to do.

use serde::{Deserialize, Serialize};

/// Something that a call asks of the system, and that brings in code which no relocation names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Service {
    Load,
    /// A look-up in one loaded library.
    Lookup,
    /// A look-up, or a handle for one, that covers the whole process.
    GlobalLookup,
    /// Starts a program by its path.
    Exec,
    /// Starts a program that may be searched for on PATH.
    ExecSearch,
    Shell,
    /// glibc loads the modules that `nsswitch.conf` names.
    NameSwitch,
    /// glibc loads character set converters.
    Converters,
    /// glibc loads a library for its own use.
    Support,
}

impl Service {
    pub fn starts_a_program(self) -> bool {
        matches!(self, Self::Exec | Self::ExecSearch | Self::Shell)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Asks {
        service: Service,
        /// The position of the argument that holds the name, if it is a plain string.
        name_argument: Option<usize>,
    },
    /// Calls, or arranges to call, the functions that it is given.
    CallsBack,
}

pub(crate) fn role(name: &str) -> Option<Role> {
    use Service::*;
    let (service, name_argument) = match name {
        "dlopen" | "LoadLibraryA" | "LoadLibraryExA" | "lt_dlopen" => (Load, Some(0)),
        "dlmopen" => (Load, Some(1)),
        "dlsym" | "dlvsym" | "GetProcAddress" => (Lookup, Some(1)),
        "execve" | "execv" | "execl" | "execle" | "_execv" | "_execl" => (Exec, Some(0)),
        "posix_spawn" | "execveat" => (Exec, Some(1)),
        "execvp" | "execvpe" | "execlp" | "_execvp" | "os/exec.Command" => (ExecSearch, Some(0)),
        "posix_spawnp" | "pidfd_spawnp" => (ExecSearch, Some(1)),
        "os/exec.CommandContext" => (ExecSearch, Some(2)),
        "system" | "popen" | "_popen" | "WinExec" => (Shell, Some(0)),
        "LoadLibraryW" | "LoadLibraryExW" | "plugin.open" => (Load, None),
        "fexecve" | "wordexp" | "CreateProcessA" | "CreateProcessW" | "ShellExecuteA" | "ShellExecuteW"
        | "_wsystem" | "_spawnv" | "_spawnvp" | "syscall.forkExec" | "syscall.Exec" => (ExecSearch, None),
        "pthread_create"
        | "thrd_create"
        | "pthread_once"
        | "call_once"
        | "atexit"
        | "__cxa_atexit"
        | "on_exit"
        | "qsort"
        | "qsort_r"
        | "bsearch"
        | "signal"
        | "__sysv_signal"
        | "nftw"
        | "CreateThread"
        | "_beginthreadex"
        | "runtime.newproc"
        | "sync.(*Once).doSlow"
        | "net/http.HandleFunc"
        | "net/http.(*ServeMux).HandleFunc"
        | "net/http.(*ServeMux).register"
        | "net/http.(*ServeMux).Handle"
        | "net/http.Handle" => return Some(Role::CallsBack),
        _ => return None,
    };
    Some(Role::Asks { service, name_argument })
}

/// glibc loads these through a function of its own that has no symbol, so its strings give it away.
pub(crate) fn glibc_request(text: &str) -> Option<Service> {
    match text {
        _ if text.starts_with("libnss_") || text == "/etc/nsswitch.conf" => Some(Service::NameSwitch),
        "gconv_init" => Some(Service::Converters),
        "libgcc_s.so.1" | "libidn2.so.0" => Some(Service::Support),
        _ => None,
    }
}

pub(crate) fn never_returns(name: &str) -> bool {
    const NAMES: &str = "abort exit _exit _Exit quick_exit __stack_chk_fail __assert_fail __assert_perror_fail __assert_rtn \
        __chk_fail __fortify_fail longjmp _longjmp siglongjmp __longjmp_chk pthread_exit __pthread_unwind_next err errx verr \
        verrx _Unwind_Resume __cxa_throw __cxa_rethrow __cxa_bad_cast __cxa_bad_typeid __cxa_call_unexpected \
        __cxa_throw_bad_array_new_length _ZSt9terminatev __libc_start_main ExitProcess";
    static SET: std::sync::LazyLock<std::collections::HashSet<&str>> =
        std::sync::LazyLock::new(|| NAMES.split(' ').collect());
    SET.contains(name) || (name.starts_with("_ZSt") && name.contains("__throw_"))
}
