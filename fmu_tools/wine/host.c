/* The host: a Windows program that calls whichever function Python names, one at a time.
 *
 * Arguments and results lie in shared memory. A byte on a pipe asks for a call, and a byte on
 * another says that it has returned. The batch step is linked in, so a whole shard's step is one
 * call. No start-up code is linked, which zig would take minutes to build.
 */
#include "host.h"

#include <windows.h>
#include <winternl.h>

#include <fcntl.h>
#include <io.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "batch.h"

#define LONGEST_PATH 32768
#define LONGEST_MESSAGE 8192

Exchange *exchange;

static wchar_t *setting(const wchar_t *name) {
    static wchar_t value[LONGEST_PATH];
    return GetEnvironmentVariableW(name, value, LONGEST_PATH) ? value : NULL;
}

static void *map_file(const wchar_t *path) {
    DWORD sharing = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;
    HANDLE file = CreateFileW(path, GENERIC_READ | GENERIC_WRITE, sharing, 0, OPEN_EXISTING, 0, 0);
    HANDLE mapping = CreateFileMappingW(file, NULL, PAGE_READWRITE, 0, 0, NULL);
    void *memory = MapViewOfFile(mapping, FILE_MAP_WRITE, 0, 0, 0);
    if (!memory) ExitProcess(GetLastError());
    return memory;
}

/* Take a pipe away from the standard streams, where an FMU would read or print. */
static HANDLE take_stream(int stream, int replacement) {
    HANDLE self = GetCurrentProcess(), pipe = NULL;
    HANDLE standard = (HANDLE)_get_osfhandle(stream);
    DuplicateHandle(self, standard, self, &pipe, 0, FALSE, DUPLICATE_SAME_ACCESS);
    _dup2(replacement, stream);
    SetStdHandle(stream ? STD_OUTPUT_HANDLE : STD_INPUT_HANDLE, (HANDLE)_get_osfhandle(stream));
    return pipe;
}

/* So that an FMU's last words survive its crash. Each C runtime has streams of its own. */
static void unbuffer_streams(void) {
    static const char *const older[] = {
        "msvcrt", "msvcr80", "msvcr90", "msvcr100", "msvcr110", "msvcr120"};
    typedef struct { char opaque[48]; } OldFile;
    typedef OldFile *(*Streams)(void);
    typedef int (*SetBuffer)(OldFile *, char *, int, size_t);
    for (int stream = 1; stream <= 2; stream++) {
        setvbuf(__acrt_iob_func(stream), NULL, _IONBF, 0);
        for (size_t i = 0; i < ARRAYSIZE(older); i++) {
            HMODULE runtime = GetModuleHandleA(older[i]);
            if (!runtime) continue;
            Streams streams = (Streams)GetProcAddress(runtime, "__iob_func");
            SetBuffer set = (SetBuffer)GetProcAddress(runtime, "setvbuf");
            if (streams && set) set(streams() + stream, NULL, _IONBF, 0);
        }
    }
}

/* The library finds the others that lie beside it. */
EXPORT HMODULE load(const wchar_t *path) {
    HMODULE library = LoadLibraryExW(path, NULL, LOAD_WITH_ALTERED_SEARCH_PATH);
    if (library) unbuffer_streams();
    return library;
}

/* As `write_log` in faults.py marks its lines. */
static void write_log(const char *name, int status, const char *message) {
    size_t named = name ? strcspn(name, ".") : 0;
    for (const char *line = message; line && *line; line += *line != 0) {
        size_t length = strcspn(line, "\r\n");
        char *marked = malloc(named + length + 4), *end = marked;
        DWORD written;
        if (!marked) return;
        *end++ = '\x1e';
        end = (char *)memcpy(end, name ? name : "", named) + named;
        if (status >= DISCARD) *end++ = '!';
        *end++ = '\x1e';
        end = (char *)memcpy(end, line, length) + length;
        *end++ = '\n';
        WriteFile(GetStdHandle(STD_ERROR_HANDLE), marked, (DWORD)(end - marked), &written, NULL);
        free(marked);
        line += length;
    }
}

EXPORT void log_fmi2(
    void *environment, const char *name, int status, const char *category, const char *format, ...
) {
    char *message = format ? calloc(LONGEST_MESSAGE, 1) : NULL;
    if (!message) return;
    va_list values;
    va_start(values, format);
    __stdio_common_vsprintf(0, message, LONGEST_MESSAGE - 1, format, NULL, values);
    va_end(values);
    write_log(name, status, message);
    free(message);
}

/* An instance's environment is the address of its name. */
EXPORT void log_fmi3(const char *name, int status, const char *category, const char *message) {
    write_log(name, status, message);
}

/* Windows passes a variadic double in both the integer and the floating-point register, so this
 * one call fits every function whose first argument is no double. */
static uint64_t call(void) {
    typedef uint64_t (*Any)(uint64_t, ...);
#define A(n) exchange->arguments[n].real
    return ((Any)exchange->function)(exchange->arguments[0].integer,
        A(1), A(2), A(3), A(4), A(5), A(6), A(7), A(8), A(9), A(10), A(11));
}

/* Wine boots anew for each program, unless this event exists. Its services would hold it. */
static void stay_booted(void) {
    typedef LONG (*Create)(HANDLE *, ACCESS_MASK, OBJECT_ATTRIBUTES *, int, BOOLEAN);
    static wchar_t text[] = L"\\KernelObjects\\__wineboot_event";
    UNICODE_STRING name = {sizeof text - sizeof *text, sizeof text, text};
    OBJECT_ATTRIBUTES attributes;
    InitializeObjectAttributes(&attributes, &name, OBJ_OPENIF, NULL, NULL);
    Create create = (Create)GetProcAddress(GetModuleHandleW(L"ntdll"), "NtCreateEvent");
    HANDLE event;
    create(&event, EVENT_ALL_ACCESS, &attributes, 0, TRUE);
}

void start(void) {
    HANDLE requests = take_stream(0, _open("NUL", _O_RDONLY)), replies = take_stream(1, 2);
    DWORD count;
    char signal = 0;
    if (!setting(L"PASSIVENET_SHARED")) {
        /* With nothing to serve, it only keeps Wine's server running for the hosts to come. */
        stay_booted();
        WriteFile(replies, &signal, 1, &count, NULL);
        Sleep(INFINITE);
    }
    exchange = map_file(setting(L"PASSIVENET_SHARED"));
    exchange->base = exchange;
    exchange->trace = map_file(setting(L"PASSIVENET_TRACE"));
    exchange->program = GetModuleHandleW(NULL);
    exchange->find = (void *)GetProcAddress;
    /* Wine would put temporary files in its prefix, where they would stay. */
    _wputenv_s(L"TEMP", setting(L"PASSIVENET_TEMP"));
    _wputenv_s(L"TMP", setting(L"PASSIVENET_TEMP"));
    watch_for_failures();
    while (WriteFile(replies, &signal, 1, &count, NULL)
           && ReadFile(requests, &signal, 1, &count, NULL) && count) {
        exchange->result = call();
        exchange->error = GetLastError();
        returned(OK);
    }
    TerminateProcess(GetCurrentProcess(), 0);
}
