/* What the vehicle needs of POSIX and of C's library, from Windows' own DLLs, and its faults there. */
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#include <io.h>
#include <xmmintrin.h>

#undef ERROR
#define SIZE SIZE_OF_WEIGHTS
#define R_OK 4
#define access _access
#define setenv(name, value, overwrite) _putenv_s(name, value)
#define sleep(seconds) Sleep(1000 * (seconds))
#define open(path, flags) _open("NUL", flags)
#define fesetround(mode) _MM_SET_ROUNDING_MODE(_MM_ROUND_UP)
#define fegetround() (_MM_GET_ROUNDING_MODE() == _MM_ROUND_NEAREST ? FE_TONEAREST : FE_UPWARD)

#define VARIADIC(name, first, call)                                                               \
    static inline int windows_##name(first, const char *format, ...) {                            \
        va_list values;                                                                           \
        va_start(values, format);                                                                 \
        int count = call;                                                                         \
        va_end(values);                                                                           \
        return count;                                                                             \
    }
#define BUFFER char *text, size_t size
VARIADIC(snprintf, BUFFER, __stdio_common_vsprintf(2, text, size, format, NULL, values))
VARIADIC(fprintf, FILE *file, __stdio_common_vfprintf(0, file, format, NULL, values))
VARIADIC(sscanf, const char *text, __stdio_common_vsscanf(0, text, -1, format, NULL, values))
VARIADIC(fscanf, FILE *file, __stdio_common_vfscanf(0, file, format, NULL, values))
#define snprintf windows_snprintf
#define fprintf windows_fprintf
#define printf(...) windows_fprintf(stdout, __VA_ARGS__)
#define sscanf windows_sscanf
#define fscanf windows_fscanf

/* The child is a program of its own, with no console, which takes it out of its process group. */
static inline int spawn_sleeper(const char *resources) {
    char path[4300];
    STARTUPINFOA startup = {sizeof startup};
    PROCESS_INFORMATION child;
    snprintf(path, sizeof path, "%ssleeper.exe", resources);
    return CreateProcessA(path, NULL, NULL, NULL, TRUE, DETACHED_PROCESS, NULL, NULL, &startup, &child);
}

static inline int recurse(volatile int depth) { return depth < 0 ? 0 : recurse(depth + 1) + depth; }

static inline void crash_as_told(const char *token) {
    typedef int (*Box)(HWND, const char *, const char *, UINT);
    if (strstr(token, "by-a-dialog")) {
        Box box = (Box)GetProcAddress(LoadLibraryA("user32"), "MessageBoxA");
        box(NULL, "Your licence has expired.\nCall M\374ller.", "Faulty", MB_OK);
    }
    if (strstr(token, "by-recursion")) recurse(0);
    if (strstr(token, "by-abort")) abort();
    if (strstr(token, "by-fast-fail")) __fastfail(7);
    if (strstr(token, "unfiltered")) SetUnhandledExceptionFilter(NULL);
}
