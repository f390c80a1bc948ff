/* End the host at once when an FMU crashes or waits for a click, and leave word of why. */
#include "host.h"

#include <windows.h>

#include <string.h>

#define WINE_STUB 0x80000100        /* a call to a function that Wine does not have */
#define DELAYED_LIBRARY 0xC06D007E  /* Visual C++ found no library that it loads on first use */

static void note(const char *text) {
    size_t room = sizeof exchange->detail - strlen(exchange->detail) - 1;
    /* Resources and functions may be given by a number in place of a name. */
    if (!IS_INTRESOURCE(text)) strncat(exchange->detail, text, room);
}

static LONG WINAPI crashed(EXCEPTION_POINTERS *pointers) {
    const EXCEPTION_RECORD *record = pointers->ExceptionRecord;
    const char *const *details = (const char *const *)record->ExceptionInformation;
    exchange->exception = record->ExceptionCode;
    if (record->ExceptionCode == WINE_STUB) {
        note(details[0]);
        note(".");
        note(details[1]);
    } else if (record->ExceptionCode == DELAYED_LIBRARY) {
        note(((const char *const *)details[0])[3]); /* szDll of DelayLoadInfo */
    }
    return TerminateProcess(GetCurrentProcess(), 1);
}

static void dialog(void) {
    exchange->dialog = TRUE;
    TerminateProcess(GetCurrentProcess(), 1);
}

static void wide_box(HWND owner, const wchar_t *text) {
    if (!IS_INTRESOURCE(text)) {
        WideCharToMultiByte(CP_UTF8, 0, text, -1, exchange->detail, sizeof exchange->detail - 1, 0, 0);
    }
    dialog();
}

static void narrow_box(HWND owner, const char *text) {
    static wchar_t wide[sizeof exchange->detail];
    if (!IS_INTRESOURCE(text)) MultiByteToWideChar(CP_ACP, 0, text, -1, wide, ARRAYSIZE(wide) - 1);
    wide_box(owner, wide);
}

static void wide_indirect(const MSGBOXPARAMSW *box) { wide_box(NULL, box->lpszText); }

static void narrow_indirect(const MSGBOXPARAMSA *box) { narrow_box(NULL, box->lpszText); }

/* Make the function begin with `mov rax, target; jmp rax`. It is never wanted again. */
static void divert(void *function, void *target) {
    unsigned char jump[12] = {0x48, 0xB8, [10] = 0xFF, 0xE0};
    DWORD protection;
    if (!function || !VirtualProtect(function, sizeof jump, PAGE_EXECUTE_READWRITE, &protection)) {
        return;
    }
    memcpy(jump + 2, &target, sizeof target);
    memcpy(function, jump, sizeof jump);
    VirtualProtect(function, sizeof jump, protection, &protection);
}

/* With no screen, Wine would drop a dialog box and its text, and the FMU would carry on.
 * user32 is slow to load, so it is left until an FMU wants it. */
static void CALLBACK library_loaded(ULONG reason, const void *library, void *context) {
    static const struct {
        const char *name;
        void *target;
    } boxes[] = {
        {"MessageBoxA", narrow_box}, {"MessageBoxW", wide_box},
        {"MessageBoxExA", narrow_box}, {"MessageBoxExW", wide_box},
        {"MessageBoxTimeoutA", narrow_box}, {"MessageBoxTimeoutW", wide_box},
        {"MessageBoxIndirectA", narrow_indirect}, {"MessageBoxIndirectW", wide_indirect},
        {"DialogBoxParamA", dialog}, {"DialogBoxParamW", dialog},
        {"DialogBoxIndirectParamA", dialog}, {"DialogBoxIndirectParamW", dialog},
    };
    static HMODULE user32;
    if (user32 || !GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_PIN, L"user32", &user32)) return;
    for (size_t i = 0; i < ARRAYSIZE(boxes); i++) {
        divert((void *)GetProcAddress(user32, boxes[i].name), boxes[i].target);
    }
}

void watch_for_failures(void) {
    typedef LONG (*Register)(ULONG, void *, void *, void **);
    void *cookie;
    SetUnhandledExceptionFilter(crashed);
    HMODULE ntdll = GetModuleHandleW(L"ntdll");
    ((Register)GetProcAddress(ntdll, "LdrRegisterDllNotification"))(0, library_loaded, 0, &cookie);
}
