; Inno Setup's recipe. packaging/build.py defines Version, Program (the frozen folder) and Icon.

[Setup]
AppId=tomogui
AppName=tomogui
AppVersion={#Version}
AppPublisher=The tomogui contributors
DefaultDirName={autopf}\tomogui
DisableProgramGroupPage=yes
PrivilegesRequired=lowest
PrivilegesRequiredOverridesAllowed=dialog
; Qt 6 needs Windows 10, version 1809.
MinVersion=10.0.17763
ArchitecturesAllowed=x64compatible
ArchitecturesInstallIn64BitMode=x64compatible
LicenseFile=..\LICENSE
SetupIconFile={#Icon}
UninstallDisplayIcon={app}\tomogui-window.exe
SolidCompression=yes
WizardStyle=modern

[Tasks]
Name: desktopicon; Description: "{cm:CreateDesktopIcon}"; Flags: unchecked

[InstallDelete]
; An older release's libraries must not mix with the new ones.
Type: filesandordirs; Name: "{app}\_internal"

[Files]
Source: "{#Program}\*"; DestDir: "{app}"; Flags: recursesubdirs ignoreversion

[Icons]
Name: "{autoprograms}\tomogui"; Filename: "{app}\tomogui-window.exe"
Name: "{autoprograms}\tomogui command prompt"; Filename: "{cmd}"; Parameters: "/K set ""PATH={app};%PATH%"""; WorkingDir: "%USERPROFILE%"
Name: "{autodesktop}\tomogui"; Filename: "{app}\tomogui-window.exe"; Tasks: desktopicon

[Run]
Filename: "{app}\tomogui-window.exe"; Description: "{cm:LaunchProgram,tomogui}"; Flags: nowait postinstall skipifsilent
